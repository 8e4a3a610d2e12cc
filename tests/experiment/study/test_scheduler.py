"""The scheduler, with launches that write their rounds at once in place of training."""

from types import SimpleNamespace

import pytest

from m22_flwr.errors import BudgetError
from m22_flwr.experiment.launch.launcher import Launch
from m22_flwr.experiment.paired import runner
from m22_flwr.experiment.runs.folder import RunFolder
from m22_flwr.experiment.runs.preflight import preflight
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.study import scheduler
from m22_flwr.experiment.study.index import read_index
from m22_flwr.experiment.study.plan import read_study
from tests.experiment.helpers import TINY, commit_round, fake_run

SHARED = TINY | {"codec": "m22", "keep": 0.6, "cores": 2}
TWO_CURVES = '[[curve]]\nname = "G2"\n[[curve]]\nname = "G4"\nm = 4\n'


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A step is 1 + m long, times the server's rate. A run whose m is in `failing` stops early."""
    lab = SimpleNamespace(out=tmp_path / "out", started=[], failing=(), open=0, most_open=0)
    lab.gpus = []

    class InstantLaunch(Launch):
        ended = True

        def __init__(self, folder, settings, gpu):
            self.folder, self.rounds_done, self.gpu = folder, folder.rewind(), gpu
            lab.gpus.append(gpu)
            lab.started.append((folder.path.name, self.rounds_done))
            lab.open += 1
            lab.most_open = max(lab.most_open, lab.open)
            fails = settings.codec.m in lab.failing
            step = (1 + settings.codec.m) * settings.server_learning_rate
            for number in range(self.rounds_done + 1, settings.rounds + 1 - fails):
                commit_round(folder, number, step=step)
            (folder.error_file if fails else folder.model_file).touch()

        def close(self):
            lab.open -= 1

    def compare(text, **changes):
        lab.started, lab.bars = [], []
        (tmp_path / "study.toml").write_text(text)
        study = read_study(tmp_path / "study.toml", SHARED | changes)
        return scheduler.Scheduler(study, lab.out, print, lambda *bar: lab.bars.append(bar)).run()

    monkeypatch.setattr(scheduler, "Launch", InstantLaunch)
    monkeypatch.setattr(runner, "POLL_SECONDS", 0)
    monkeypatch.setattr(scheduler, "_BYTES_PER_RUN", {"ray": 1})
    monkeypatch.setattr(scheduler, "study_seconds", lambda jobs, slots: 100 * len(jobs) / slots)
    lab.compare = compare
    return lab


def test_it_survives_a_failed_run_and_later_repeats_only_that(lab):
    lab.failing = [2]
    assert lab.compare(TWO_CURVES, seeds="0,1") == ["G2, seed 0", "G2, seed 1"]
    assert [name for name, _ in lab.started] == ["g2-seed-0", "g4-seed-0", "g2-seed-1", "g4-seed-1"]
    assert (lab.most_open, lab.open) == (2, 0)
    lab.failing = []
    assert lab.compare(TWO_CURVES, seeds="0,1") == []
    assert lab.started == [("g2-seed-0", 1), ("g2-seed-1", 1)]
    lab.compare(TWO_CURVES, seeds="0,1")
    assert lab.started == []


@pytest.mark.parametrize("given", [{"memory": 1}, {"downlink": "m22plus"}])
def test_a_run_with_state_on_its_nodes_starts_again_rather_than_go_on_without_it(lab, given):
    lab.failing = [2]
    lab.compare(TWO_CURVES, **given)
    lab.failing = []
    lab.compare(TWO_CURVES, **given)
    assert lab.started == [("g2-seed-0-2", 0)]


def test_the_time_left_counts_the_rounds_of_every_run(lab, capsys):
    """After the first run, three have a 10-second second round to do, two at a time."""
    lab.compare(TWO_CURVES, seeds="0,1")
    line = next(line for line in capsys.readouterr().out.splitlines() if "left in all" in line)
    assert line.startswith("[0/4] G2, seed 0: round 2/2, accuracy 50.0%; about 0:1")
    assert lab.bars == [(0, 8), (2, 8), (4, 8), (6, 8), (8, 8)]


def test_other_settings_get_other_folders(lab):
    lab.compare(TWO_CURVES)
    lab.compare(TWO_CURVES, rounds=3)
    assert [entry.folder for entry in read_index(lab.out)[1]] == ["g2-seed-0-2", "g4-seed-0-2"]
    assert len(RunFolder(lab.out / "g2-seed-0").rounds()) == 2


def test_a_run_that_was_dropped_in_counts_if_it_saw_the_same_images(lab):
    facts = preflight(Settings.parse(SHARED))
    fake_run(lab.out / "mine", SHARED | {"cores": 7, "m": 2.0}, facts=facts)
    fake_run(lab.out / "other-images", SHARED | {"m": 4})
    lab.compare(TWO_CURVES)
    assert [entry.folder for entry in read_index(lab.out)[1]] == ["mine", "g4-seed-0"]


def test_twin_curves_share_a_run(lab):
    lab.compare('[[curve]]\nname = "A"\n[[curve]]\nname = "B"')
    assert [entry.folder for entry in read_index(lab.out)[1]] == ["a-seed-0", "a-seed-0"]


def test_a_control_takes_the_step_of_its_target(lab):
    text = '[[curve]]\nname = "G0"\nm = 0\nmatch-step = "G2"\n[[curve]]\nname = "G2"'
    lab.compare(text)
    control = RunFolder(lab.out / "g0-seed-0")
    assert control.settings().server_learning_rate == 3
    assert len(RunFolder(lab.out / "g0-seed-0-first-step").rounds()) == 1
    lab.compare(text)
    assert lab.started == []


def test_a_control_fails_with_a_target_that_took_no_step(lab):
    lab.failing = [2]
    text = '[[curve]]\nname = "G2"\n[[curve]]\nname = "G0"\nm = 0\nmatch-step = "G2"'
    assert lab.compare(text, rounds=1) == ["G2, seed 0", "G0, seed 0"]


def test_an_impossible_budget_is_found_before_anything_runs(lab):
    with pytest.raises(BudgetError, match=r"Starved: .*smallest rate"):
        lab.compare(TWO_CURVES + '[[curve]]\nname = "Starved"\nrate = 0.00001')
    assert not lab.out.exists()


def test_it_says_how_long_it_takes_before_the_first_run_starts(lab, capsys):
    lab.compare(TWO_CURVES, seeds="0,1")
    lines = capsys.readouterr().out.splitlines()
    assert lines[1].startswith("That takes about 3:20.")
    assert lines[2].endswith("starts at round 1")


def test_runs_at_the_same_time_get_a_gpu_each(lab, monkeypatch):
    monkeypatch.setattr(scheduler, "visible_gpus", lambda _: ["3", "5"])
    lab.compare(TWO_CURVES, seeds="0,1")
    assert lab.gpus == ["3", "5", "3", "5"]
    lab.compare(TWO_CURVES, seeds="2", cores=1)
    assert lab.gpus[4:] == [None, None]
