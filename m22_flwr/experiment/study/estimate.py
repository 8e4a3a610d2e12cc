"""How long a study will take, from timing a few steps of each model and each codec here."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import torch

from m22_flwr import Codec, Unbiased, decode
from m22_flwr.errors import M22Error
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.settings.codec_choice import Choice
from m22_flwr.experiment.study.jobs import Job
from m22_flwr.experiment.tasks import training
from m22_flwr.experiment.tasks.data import load_dataset
from m22_flwr.experiment.tasks.hardware import available_cores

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
        seconds = [_run_seconds(job) for job in jobs]
    finally:
        torch.set_num_threads(threads)
    return max(sum(seconds) / at_once, *seconds)


def _run_seconds(job: Job) -> float:
    settings, data = job.settings, job.facts["data"]
    to_train, to_test = _seconds_an_image(_training_of(settings))
    share = settings.sampled / settings.clients
    a_round = to_train * data["train-images"] * share * settings.local_epochs
    a_round += to_test * data["test-images"]
    for choice in filter(None, (settings.codec, settings.downlink)):
        a_round += _seconds_a_value(choice) * job.facts["float-values"] * settings.sampled
    done = len(job.folder.rounds()) if job.folder else 0
    return float(_START_SECONDS[settings.engine] + a_round * (settings.rounds - done))


def _training_of(settings: Settings) -> Settings:
    """Return settings that are equal for all runs whose images take as long."""
    kept = ["model", "dataset", "data_dir", "train_images", "test_images", "optimizer"]
    kept += ["batch_size", "precision", "device", "cores"]
    return replace(Settings.parse({}), **{name: getattr(settings, name) for name in kept})


@cache
def _seconds_an_image(settings: Settings) -> tuple[float, float]:
    """Return the seconds to train on one image, and to test one."""
    torch.set_num_threads(settings.cores or available_cores())
    data, state = load_dataset(settings), training.initial_state(settings)
    count = min(_TIMED_BATCHES * settings.batch_size, len(data.train))
    images = data.train.take(np.arange(count))
    model = training.load(settings, state)
    order = np.random.default_rng(0)
    to_train = _seconds(lambda: training.descend(settings, model, images, order))
    to_test = _seconds(lambda: training.score(settings, model, images))
    return to_train / count, to_test / count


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
