"""`python -m benchmarks.tasks`, from its runs to its table and plot."""

import json
import os
from dataclasses import replace
from pathlib import Path

import pytest
from filelock import FileLock
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.clientapp import ClientApp

import m22_flwr
from benchmarks.tasks import methods, training, worker
from benchmarks.tasks.__main__ import main
from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.meter import MeteredGrid, Tally
from benchmarks.tasks.methods import PEERS
from benchmarks.tasks.nncodec_peer import next_share
from benchmarks.tasks.recipes import HELD_OUT, MAIN_TASKS
from benchmarks.tasks.results import Result, Round, Run, load, path_of, save
from benchmarks.tasks.suites import SUITES
from benchmarks.tasks.workloads.bert import WORDS
from m22_flwr import LedgerEntry


@pytest.fixture
def run(tiny_tasks, data_dir, encoder, tmp_path):
    """Runs the command with seed 1, and returns all results so far in the order of their names."""

    def run(arguments):
        places = ["--data-dir", str(data_dir), "--encoder", encoder, "--out", str(tmp_path)]
        main(["run", "--seeds", "1", *places, *arguments.split()])
        return [load(path) for path in sorted(tmp_path.glob("*.json"))]

    return run


def made_up(run, accuracy, loss=1.0, uplinks=(400, 400)):
    rounds = [Round(size, 800, [0, 1], []) for size in uplinks]
    return Result(run, accuracy, loss, values=100, cpu_seconds=0, warnings=[], rounds=rounds)


# Clinics has no tiny model, and the held-out tasks are compressed only in their suite.
@pytest.mark.parametrize("task", [task for task in MAIN_TASKS if task != "clinics"])
def test_a_fine_codec_follows_the_plain_run(run, task):
    coded, plain = run(f"--tasks {task} --methods plain m22plus:12")
    assert [r.nodes for r in coded.rounds] == [r.nodes for r in plain.rounds]
    assert coded.loss == pytest.approx(plain.loss, rel=0.01)
    assert 0 < coded.bits("up") <= 12
    assert 32 < plain.bits("up") < 36
    assert [r.codecs for r in coded.rounds] == [["m22plus"]] * 2


def test_both_directions_are_counted_from_first_contact(run):
    (result,) = run("--tasks speakers --methods adaptive-both")
    for entry in result.rounds:
        assert len(entry.nodes) == sum(entry.downlinks.values()) == 2
    sent = sum(entry.downlink_bytes for entry in result.rounds)
    assert result.bits("down") == 8 * sent / (4 * result.values)


def test_the_meter_counts_text_and_bytes_in_any_message():
    app, tallies = ClientApp(), [Tally()]

    @app.query()
    def answer(message, context):
        return Message(RecordDict({"answer": ConfigRecord({"a": [b"12", b"3"]})}), reply_to=message)

    grid = MeteredGrid(app, 1, tallies)
    content = RecordDict({"question": ConfigRecord({"text": "1234", "bytes": b"5"})})
    grid.send_and_receive([Message(content, grid.get_node_ids()[0], "query")])
    assert tallies == [Tally(uplink_bytes=3, downlink_bytes=5, trained=set())]


def test_nodes_are_given_the_base(run, monkeypatch):
    bases = []

    def make_mod(base):
        bases.append(base(None))
        return lambda message, context, call_next: call_next(message, context)

    monkeypatch.setattr(methods, "wrap", lambda strategy, method: strategy)
    monkeypatch.setattr(m22_flwr, "M22Mod", make_mod, raising=False)
    run("--tasks phones --methods adaptive-base")
    assert WORDS in bases[0]


def test_the_rate_can_be_held_and_the_rounds_multiplied(run):
    run("--tasks speakers --methods plain --rounds-factor 2")
    held, falling = run("--tasks speakers --methods plain --rounds-factor 2 --constant-lr")
    assert held.run.name == "speakers-constant-x2_fedavg_plain_seed1"
    assert len(held.rounds) == len(falling.rounds) == 4
    assert held.loss != falling.loss


def test_testing_along_the_way_changes_nothing(run, tmp_path, capsys):
    (quiet,) = run("--tasks tuners --methods plain")
    path_of(quiet.run, tmp_path).unlink()
    (tested,) = run("--tasks tuners --methods plain --test-every 1")
    assert tested.loss == quiet.loss
    assert f"round 2: accuracy {quiet.accuracy:.2%}" in capsys.readouterr().out


def test_only_their_own_suites_have_the_held_out_tasks():
    having = [name for name, runs in SUITES.items() if any(r.task in HELD_OUT for r in runs)]
    assert having == ["held-out", "language"]


def test_a_seed_fixes_a_run(run, tmp_path):
    first, other = run("--tasks speakers --methods plain --seeds 1 2")
    path_of(first.run, tmp_path).unlink()
    again, _ = run("--tasks speakers --methods plain")
    assert replace(again, cpu_seconds=0) == replace(first, cpu_seconds=0)
    assert other.loss != first.loss


def test_each_server_gives_another_model(run):
    run("--tasks speakers --methods plain --server-lr 1.5")
    results = run("--tasks speakers --methods plain --strategy fedavg fedadam clipping")
    assert len({round(result.loss, 2) for result in results}) == 4


def test_finished_and_claimed_runs_are_skipped(run, tmp_path):
    done = made_up(Run("speakers", "plain", 1), 0.5)
    save(done, tmp_path)
    (tmp_path / ".claims").mkdir()
    with FileLock(tmp_path / ".claims" / Run("speakers", "m22:1", 1).name):
        assert run("--tasks speakers --methods plain m22:1") == [done]
    assert len(run("--tasks speakers --methods plain m22:1")) == 2


class MadeUpJob(worker.Job):
    """Its loss is the id of its process. Seed 2 fails."""

    def perform(self):
        if self.run.seed == 2:
            os._exit(3)
        save(made_up(self.run, 0.5, os.getpid()), self.out)


def test_runs_side_by_side_have_their_own_processes_and_one_may_fail(tmp_path):
    options = {"data_dir": tmp_path, "encoder": "", "verbose": False, "test_every": 0}
    jobs = [MadeUpJob(run=Run("silos", "plain", seed), out=tmp_path, **options) for seed in (1, 2)]
    with pytest.raises(BenchmarkError, match=r"1 runs failed, first .*seed2: .* code 3"):
        worker.work(jobs, 2)
    assert load(path_of(jobs[0].run, tmp_path)).loss != os.getpid()


def test_warnings_are_kept_and_a_run_without_replies_is_not(run, monkeypatch):
    def train(workload, recipe, model, *, number, **_):
        if number in failing:
            raise ValueError("out of order")
        return {name: tensor + 0.01 for name, tensor in model.items()}

    monkeypatch.setattr(training, "train", train)
    failing = {1, 2}
    with pytest.raises(SystemExit, match="ever replied"):
        run("--tasks speakers --methods m22plus:1")
    failing = {2}
    (result,) = run("--tasks speakers --methods m22plus:1")
    assert "out of order" in result.warnings[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Name a suite"),
        ("uplnk", "no suite 'uplnk'"),
        ("codecs --tasks silos", "match no run"),
        ("--methods m22plus", "CODEC:RATE"),
        ("--methods m22:nan", "A rate is above 0"),
        ("--methods m22:1+nncodec:1", "only be the uplink"),
        ("--methods plain --server-lr 0", "above 0"),
        ("--methods plain --server-lr 2 --strategy fedadam", "is for fedavg"),
        ("--methods plain --rounds-factor 0", "1 or more"),
        ("--methods plain --jobs 0", "1 or more"),
        ("--methods adaptive-base --tasks silos", "silos has no pretrained base"),
        ("--methods m22:0.00001 --tasks speakers", "smallest rate"),
    ],
)
def test_bad_arguments_are_explained(run, arguments, message):
    with pytest.raises(SystemExit, match=message):
        run(arguments)


def test_the_table_pairs_seeds(tmp_path, capsys):
    for seed, plain, coded in ((1, 0.50, 0.49), (2, 0.60, 0.57), (3, 0.90, None)):
        save(made_up(Run("silos", "plain", seed), plain, loss=seed), tmp_path)
        if coded:
            save(
                made_up(Run("silos", "adaptive-both", seed), coded, 1.1 * seed, (75, 25)), tmp_path
            )
    main(["table", "both-ways", "--out", str(tmp_path), "--page", str(tmp_path / "page")])
    printed = capsys.readouterr()
    # The gaps are 6.7% and 13.3% of the mean. Student's factor is 12.71.
    assert "+10.00% ± 42.35" in (tmp_path / "page" / "report.html").read_text(encoding="utf-8")
    accuracies = "| 1 2 | 55.0 ± 7.1 | 53.0 ± 5.7 | -2.0 ± 1.4 "
    losses = "| 1.500 ± 0.707 | 1.650 ± 0.778 | +10.0% "
    assert accuracies + losses + "| 2 | 32 | 34 | 1.9 |" in printed.out
    assert "silos_fedavg_adaptive-both_seed3" in printed.err


def test_the_table_has_the_mean_gap(tmp_path, capsys):
    for held, accuracy, loss in ((False, 0.49, 1.02), (True, 0.47, 1.04)):
        plain = Run("speakers", "plain", 2, constant_lr=held)
        save(made_up(plain, 0.5), tmp_path)
        save(made_up(replace(plain, method="adaptive-both"), accuracy, loss), tmp_path)
    main(["table", "both-ways", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "| speakers, constant rate |" in printed
    assert "| Mean of 2 | adaptive-both |  |  |  | -2.00 |  |  | +3.0% |" in printed


def test_a_file_without_the_optional_fields_loads(tmp_path):
    result = made_up(Run("silos", "plain", 1), 0.5)
    save(result, tmp_path)
    path = path_of(result.run, tmp_path)
    fields = json.loads(path.read_text())
    del fields["run"]["constant_lr"], fields["run"]["rounds_factor"]
    del fields["rounds"][0]["downlinks"]
    path.write_text(json.dumps(fields))
    assert load(path) == result


def test_the_plot_of_the_peers_has_each_of_them(tmp_path):
    results = Path(__file__).parents[2] / "results" / "tasks"
    main(["plot", "peers", "--out", str(results), "--figure", str(tmp_path / "plot.svg")])
    drawn = (tmp_path / "plot.svg").read_text()
    assert [name for name in ("m22-flwr", *PEERS.values()) if name not in drawn] == []


def test_the_plot_has_a_line_for_each_codec_that_ran(tmp_path):
    for method in ("plain", "m22plus:0.1", "nncodec:0.3"):
        save(made_up(Run("speakers", method, 1), 0.4), tmp_path)
    main(["plot", "--out", str(tmp_path), "--figure", str(tmp_path / "plot.svg")])
    drawn = (tmp_path / "plot.svg").read_text()
    assert [name in drawn for name in ("M22Plus", "NNCodec", "Unbiased")] == [True, True, False]


def test_the_picture_of_the_qualities_names_each_that_ran(tmp_path):
    for method in ("plain", "adaptive-base", "adaptive-base@low"):
        save(made_up(Run("phones", method, 4), 0.4), tmp_path)
    main(["plot", "qualities", "--out", str(tmp_path), "--figure", str(tmp_path / "plot.svg")])
    drawn = (tmp_path / "plot.svg").read_text()
    assert [f">{name}<" in drawn for name in ("normal", "low", "high")] == [True, True, False]


def test_results_that_are_missing_or_of_another_version_are_refused(tmp_path):
    with pytest.raises(SystemExit, match="none of these results"):
        main(["table", "--out", str(tmp_path)])
    (tmp_path / "newer.json").write_text('{"version": 2}')
    with pytest.raises(SystemExit, match=r"newer\.json .* version 2"):
        main(["table", "--out", str(tmp_path)])


def test_nncodec_is_steered_towards_its_rate():
    one_bit = [LedgerEntry(1, 1, "ok", payload_bytes=100, uncompressed_bytes=3200)]
    assert [next_share(0.1, rate, one_bit) for rate in (0.25, 1, 4)] == [0.05, 0.1, 0.2]
