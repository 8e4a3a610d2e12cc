"""How long a study will take, from timing a few steps of each model and each codec here."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from statistics import fmean

import numpy as np
import torch

from m22_flwr import Codec, Unbiased, decode
from m22_flwr.errors import M22Error
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.settings.codec_choice import Choice
from m22_flwr.experiment.study.jobs import Job
from m22_flwr.experiment.tasks.hardware import available_cores, visible_gpus
from m22_flwr.experiment.tasks.training import Trainer

# Seconds to start a run's processes and import torch, on two cores of an AMD EPYC.
_START_SECONDS = {"local": 8.0, "ray": 30.0}
_TIMED_BATCHES = 4
# A codec is timed on a matrix with this side.
_TIMED_SIDE = 512
# What `Adaptive` is timed as.
_USUAL_CHOICE = Unbiased(rate=1)


def study_seconds(jobs: Sequence[Job], at_once: int) -> float:
    """Return the wall time of the rounds that these jobs still lack."""
    threads = torch.get_num_threads()
    try:
        parts = [_run_seconds(job) for job in jobs]
    finally:
        torch.set_num_threads(threads)
    # Runs on one GPU take turns there, however many go on at once.
    gpus = min(len(visible_gpus(jobs[0].settings)) or at_once, at_once)
    shared = sum(training / gpus + rest / at_once for training, rest in parts)
    return max(shared, *map(sum, parts))


def _run_seconds(job: Job) -> tuple[float, float]:
    """Return the seconds of training and testing, and those of the start and the codecs."""
    settings = job.settings
    rounds = settings.rounds - (len(job.folder.rounds()) if job.folder else 0)
    coding = sum(map(_seconds_a_value, filter(None, (settings.codec, settings.downlink))))
    coding *= job.facts["float-values"] * settings.sampled
    return rounds * _seconds_a_round(_training_of(settings)), _START_SECONDS[
        settings.engine
    ] + rounds * coding


def _training_of(settings: Settings) -> Settings:
    """Return settings that are equal for all runs whose training takes as long."""
    ignored = ["codec", "downlink", "m_schedule", "memory", "memory_gain", "memory_placement"]
    ignored += ["seed", "rounds", "learning_rate", "server_learning_rate"]
    usual = Settings.parse({})
    return replace(settings, **{name: getattr(usual, name) for name in ignored})


@cache
def _seconds_a_round(settings: Settings) -> float:
    """Time a few of the first client's batches, and one of the test set."""
    torch.set_num_threads(settings.cores or available_cores())
    trainer = Trainer(settings)
    workload = trainer.workload
    weights = trainer.load(workload.initial())
    batches, tests = workload.batches(settings, 0, 1), list(workload.test_batches())
    timed = batches[:_TIMED_BATCHES]
    first = _seconds(lambda: trainer.descend(weights, timed, 1).item()) * len(batches) / len(timed)
    usual = fmean(map(workload.examples, range(settings.clients))) / workload.examples(0)
    testing = _seconds(lambda: trainer.score(weights, tests[:1])) * len(tests)
    return first * usual * settings.sampled + testing


@cache
def _seconds_a_value(choice: Choice) -> float:
    """Return the seconds to encode and to decode one value."""
    codec = choice if isinstance(choice, Codec) else _USUAL_CHOICE
    update = {"weight": np.random.default_rng(0).standard_normal((_TIMED_SIDE,) * 2, np.float32)}
    try:
        return _seconds(lambda: decode(codec.encode(update), update)) / _TIMED_SIDE**2
    except M22Error:  # Such as a budget that only a larger model can meet.
        return _seconds_a_value(_USUAL_CHOICE)


def _seconds(work: Callable[[], object]) -> float:
    """Return the time of a second call. The first pays for imports and allocations."""
    work()
    started = time.perf_counter()
    work()
    return time.perf_counter() - started
