"""The estimate's arithmetic. Each timed piece of work is said to take one second."""

import pytest

from m22_flwr.experiment.runs.preflight import preflight
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.study import estimate
from m22_flwr.experiment.study.jobs import Job
from tests.experiment.helpers import TINY, fake_run

# A round has two clients with 3 batches each, which are all timed, and one batch of tests.
TRAINING, CODING = 2 + 1, 2 * 552_874 / 512**2
A_ROUND = TRAINING + CODING
START = 8


@pytest.fixture
def job(monkeypatch):
    def one_second(work):
        work()
        return 1.0

    monkeypatch.setattr(estimate, "_seconds", one_second)
    settings = Settings.parse(TINY | {"engine": "local", "rounds": 10, "device": "cpu"})
    yield Job("a run", settings, preflight(settings))
    estimate._seconds_a_round.cache_clear()
    estimate._seconds_a_value.cache_clear()


def test_runs_share_the_slots_but_none_is_split(job):
    one = START + 10 * A_ROUND
    assert estimate.study_seconds([job] * 4, at_once=2) == pytest.approx(2 * one)
    assert estimate.study_seconds([job], at_once=2) == pytest.approx(one)


def test_runs_on_one_gpu_take_turns_to_train(job, monkeypatch):
    monkeypatch.setattr(estimate, "visible_gpus", lambda _: ["0"])
    expected = 4 * 10 * TRAINING + 2 * (START + 10 * CODING)
    assert estimate.study_seconds([job] * 4, at_once=2) == pytest.approx(expected)


def test_rounds_that_are_done_do_not_count(job, tmp_path):
    job.folder = fake_run(tmp_path / "run", TINY, finished=False)
    assert estimate.study_seconds([job], at_once=1) == pytest.approx(START + 8 * A_ROUND)
