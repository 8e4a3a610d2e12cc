"""`python -m benchmarks.tasks`, from its runs to its table and plot."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.clientapp import ClientApp

from benchmarks.common import command
from benchmarks.tasks import __main__ as tasks
from benchmarks.tasks import worker
from benchmarks.tasks.meter import MeteredGrid, Tally
from benchmarks.tasks.methods import PEERS
from benchmarks.tasks.nncodec_peer import next_share
from benchmarks.tasks.runs import Run
from benchmarks.tasks.suites import HELD_OUT, MAIN_TASKS, SUITES
from m22_flwr import LedgerEntry
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.report.results import Result, read_file
from m22_flwr.experiment.tables import write_table
from m22_flwr.experiment.tasks.training import Trained, Trainer
from tests.experiment.helpers import SAMPLES


def main(arguments):
    command(tasks.run, tasks.table, tasks.plot, argv=list(map(str, arguments)))


@pytest.fixture
def run(tiny_tasks, data_dir, tmp_path):
    """Runs the command with seed 1, and returns each run's rows, in the order of their names."""

    def run(arguments):
        main(["run", "--seeds", 1, "--data-dir", data_dir, "--out", tmp_path, *arguments.split()])
        return [read_file(path) for path in sorted(tmp_path.glob("*.csv"))]

    return run


def save(run, folder, accuracy, loss=1.0, uplink=800):
    """One round, in which two nodes train 100 values."""
    codec = run.method.replace("plain", "uncompressed")
    row = Result(run.label, run.method, run.seed, "finished", 1, accuracy, loss, uplink)
    row = replace(
        row, replies=2, float_values=100, codec=codec, setup=run.label, downlink_bytes=800
    )
    write_table(run.file_in(folder), Result, [row])


def bits(rows, way):
    return 8 * sum(getattr(row, f"{way}link_bytes") for row in rows) / (4 * rows[0].float_values)


# Clinics has no tiny model, and the held-out tasks are compressed only in their suite.
@pytest.mark.parametrize("task", [task for task in MAIN_TASKS if task != "clinics"])
def test_a_fine_codec_follows_the_plain_run(run, task):
    coded, plain = run(f"--tasks {task} --methods plain m22plus:12")
    assert coded[-1].loss == pytest.approx(plain[-1].loss, rel=0.01)
    assert 0 < bits(coded, "up") <= 12
    assert 32 < bits(plain, "up") < 36
    assert [row.replies for row in coded] == [2, 2]


def test_the_meter_counts_text_and_bytes_in_any_message():
    app, tallies = ClientApp(), [Tally()]

    @app.query()
    def answer(message, context):
        return Message(RecordDict({"answer": ConfigRecord({"a": [b"12", b"3"]})}), reply_to=message)

    grid = MeteredGrid(app, 1, tallies)
    content = RecordDict({"question": ConfigRecord({"text": "1234", "bytes": b"5"})})
    grid.send_and_receive([Message(content, grid.get_node_ids()[0], "query")])
    assert tallies == [Tally(uplink_bytes=3, downlink_bytes=5, messages={"query": 1})]


def test_nodes_with_a_base_get_less(run):
    with_base, without = run("--tasks poets --methods adaptive-base adaptive-both")
    assert with_base[0].downlink_bytes < without[0].downlink_bytes / 10


def test_the_rate_can_be_held_and_the_rounds_multiplied(run):
    run("--tasks speakers --methods plain --rounds-factor 2")
    held, falling = run("--tasks speakers --methods plain --rounds-factor 2 --constant-lr")
    assert held[0].panel == "speakers, constant learning rate, 2 × the rounds"
    assert len(held) == len(falling) == 4
    assert held[-1].loss != falling[-1].loss


def test_a_seed_fixes_a_run_and_testing_along_the_way_changes_nothing(run, tmp_path):
    quiet, other = run("--tasks tuners --methods plain --seeds 1 2")
    Run("tuners", "plain", 1).file_in(tmp_path).unlink()
    tested, _ = run("--tasks tuners --methods plain --test-every 1")
    assert tested[-1] == quiet[-1]
    assert tested[0].loss > tested[-1].loss != other[-1].loss


def test_only_their_own_suites_have_the_held_out_tasks():
    having = [name for name, runs in SUITES.items() if any(r.task in HELD_OUT for r in runs)]
    assert having == ["held-out", "language"]


def test_each_server_gives_another_model(run):
    run("--tasks speakers --methods plain --server-lr 1.5")
    results = run("--tasks speakers --methods plain --strategy fedavg fedadam clipping")
    assert len({round(rows[-1].loss, 2) for rows in results}) == 4


def test_finished_runs_are_skipped_in_either_format(run, tmp_path, capsys):
    save(Run("poets", "plain", 2), tmp_path, 0.5)
    shutil.copy(SAMPLES / "task-1.json", tmp_path / "poets_fedavg_adaptive-base_seed2.json")
    [[kept]] = run("--tasks poets --methods plain adaptive-base --seeds 2")
    assert kept.accuracy == 0.5
    assert "| adaptive-base " in capsys.readouterr().out


class MadeUpJob(worker.Job):
    """Its loss is the id of its process. Seed 2 fails."""

    def perform(self):
        if self.run.seed == 2:
            os._exit(3)
        save(self.run, self.out, 0.5, os.getpid())


def test_runs_side_by_side_have_their_own_processes_and_one_may_fail(tmp_path):
    jobs = [MadeUpJob(Run("silos", "plain", seed), tmp_path, tmp_path) for seed in (1, 2)]
    with pytest.raises(RunError, match=r"failed:\n.*seed2: .* code 3"):
        worker.work(jobs, 2)
    assert read_file(jobs[0].run.file_in(tmp_path))[0].loss != os.getpid()


def test_warnings_are_counted_and_a_run_without_replies_is_not_kept(run, monkeypatch):
    def train(_, state, *, client, server_round):
        if server_round in failing:
            raise ValueError("out of order")
        return Trained({name: tensor + 0.01 for name, tensor in state.items()}, 0, 1)

    monkeypatch.setattr(Trainer, "train", train)
    failing = {1, 2}
    with pytest.raises(SystemExit, match="ever replied"):
        run("--tasks speakers --methods m22plus:1")
    failing = {2}
    [rows] = run("--tasks speakers --methods m22plus:1")
    assert rows[-1].warnings > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Name a suite"),
        ("--jobs 1 uplnk", "no such suite"),
        ("--jobs 1 codecs --tasks silos", "match no run"),
        ("--methods m22plus", "CODEC:RATE"),
        ("--methods m22:nan", "A rate is above 0"),
        ("--methods m22:1+nncodec:1", "only be the uplink"),
        ("--methods plain --server-lr 0", "not above 0"),
        ("--methods plain --server-lr 2 --strategy fedadam", "is for fedavg"),
        ("--methods plain --rounds-factor 0", "not above 0"),
        ("--methods plain --jobs 0", "not above 0"),
        ("--methods adaptive-base --tasks silos", "silos has no pretrained base"),
        ("--methods m22:0.00001 --tasks speakers", "smallest rate"),
    ],
)
def test_bad_arguments_are_explained(run, arguments, message, capsys):
    with pytest.raises(SystemExit) as ended:
        run(arguments)
    assert message in f"{ended.value} {capsys.readouterr().err}"


def test_the_table_pairs_seeds(tmp_path, capsys):
    for seed, plain, coded in ((1, 0.50, 0.49), (2, 0.60, 0.57), (3, 0.90, None)):
        save(Run("silos", "plain", seed), tmp_path, plain, loss=seed)
        if coded:
            save(Run("silos", "adaptive-both", seed), tmp_path, coded, 1.1 * seed, uplink=50)
    main(["table", "both-ways", "--out", tmp_path])
    printed = capsys.readouterr()
    # The gaps are 6.7% and 13.3% of the mean. Student's factor is 12.71.
    assert "| 32.000 | 1.9 | -2.0 ± 1.4 | +10.00% ± 42.35 |" in " ".join(printed.out.split())
    assert "silos_fedavg_adaptive-both_seed3" in printed.err


def test_the_plot_of_the_peers_has_each_of_them(tmp_path):
    results = Path(__file__).parents[2] / "results" / "tasks"
    main(["plot", "peers", "--out", str(results), "--figure", str(tmp_path / "plot.svg")])
    drawn = (tmp_path / "plot.svg").read_text()
    assert [name for name in ("m22-flwr", *PEERS.values()) if name not in drawn] == []


def test_the_plot_has_a_line_for_each_codec_that_ran(tmp_path):
    for method in ("plain", "m22plus:0.1", "nncodec:0.3"):
        save(Run("speakers", method, 1), tmp_path, 0.4)
    main(["plot", "--out", str(tmp_path), "--figure", str(tmp_path / "plot.svg")])
    drawn = (tmp_path / "plot.svg").read_text()
    assert [name in drawn for name in ("M22Plus", "NNCodec", "Unbiased")] == [True, True, False]


def test_the_picture_of_the_qualities_names_each_that_ran(tmp_path):
    for method in ("plain", "adaptive-base", "adaptive-base@low"):
        save(Run("phones", method, 4), tmp_path, 0.4)
    main(["plot", "qualities", "--out", str(tmp_path), "--figure", str(tmp_path / "plot.svg")])
    drawn = (tmp_path / "plot.svg").read_text()
    assert [f">{name}<" in drawn for name in ("normal", "low", "high")] == [True, True, False]


def test_results_that_are_missing_or_of_another_version_are_refused(tmp_path):
    with pytest.raises(SystemExit, match="none of these results"):
        main(["table", "base", "--out", tmp_path])
    (tmp_path / "newer.json").write_text('{"version": 2}')
    with pytest.raises(SystemExit, match=r"newer\.json .* version 2"):
        main(["table", "--out", str(tmp_path)])


def test_nncodec_is_steered_towards_its_rate():
    one_bit = [LedgerEntry(1, 1, "ok", payload_bytes=100, uncompressed_bytes=3200)]
    assert [next_share(0.1, rate, one_bit) for rate in (0.25, 1, 4)] == [0.05, 0.1, 0.2]
