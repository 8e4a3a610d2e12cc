"""The data and the model of each task. Only this package and `training` use torch."""

from pathlib import Path

import numpy as np
import torch

from benchmarks.tasks.workloads.base import Workload
from benchmarks.tasks.workloads.cameras import Cameras
from benchmarks.tasks.workloads.clinics import Clinics
from benchmarks.tasks.workloads.helpdesks import Helpdesks
from benchmarks.tasks.workloads.images import Images
from benchmarks.tasks.workloads.intents import Adapters, Finetune
from benchmarks.tasks.workloads.poets import ADAPTED_MODELS, LANGUAGE_MODELS, Poets, Scholars
from benchmarks.tasks.workloads.speakers import Speakers

__all__ = ["Workload", "make_workload"]


def make_workload(task: str, *, nodes: int, seed: int, data_dir: Path, encoder: str) -> Workload:
    """The workload of `task`. The seed fixes its initial model and its partition."""
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    if task in LANGUAGE_MODELS:
        return Poets(data_dir, nodes, LANGUAGE_MODELS[task])
    if task in ADAPTED_MODELS:
        return Scholars(data_dir, nodes, ADAPTED_MODELS[task])
    if task == "speakers":
        return Speakers(data_dir, nodes)
    if task in ("adapters", "tuners"):
        return Adapters(data_dir, nodes, rng, encoder)
    if task in ("finetune", "phones"):
        return Finetune(data_dir, nodes, rng, encoder)
    if task == "clinics":
        return Clinics(data_dir, nodes, rng)
    if task == "cameras":
        return Cameras(data_dir, nodes, rng)
    if task == "helpdesks":
        return Helpdesks(data_dir, nodes, rng)
    return Images(data_dir, nodes, rng)
