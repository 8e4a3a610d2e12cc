"""The model and the data of each task."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch

from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks.workloads.base import Workload
from m22_flwr.experiment.tasks.workloads.cameras import Cameras
from m22_flwr.experiment.tasks.workloads.cifar import SmallCnn
from m22_flwr.experiment.tasks.workloads.clinics import Clinics
from m22_flwr.experiment.tasks.workloads.helpdesks import Helpdesks
from m22_flwr.experiment.tasks.workloads.intents import Adapters, Finetune
from m22_flwr.experiment.tasks.workloads.paper import PaperWorkload
from m22_flwr.experiment.tasks.workloads.poets import Poets, Scholars, Scribes
from m22_flwr.experiment.tasks.workloads.speakers import Speakers

__all__ = ["Workload", "workload_of"]

_KINDS: dict[str, Callable[[Path, int, np.random.Generator], Workload]] = {
    **dict.fromkeys(("silos", "devices"), SmallCnn),
    **dict.fromkeys(("adapters", "tuners"), Adapters),
    **dict.fromkeys(("finetune", "phones"), Finetune),
    **dict.fromkeys(("poets", "bards"), Poets),
    **dict.fromkeys(("scholars", "dons"), Scholars),
    "scribes": Scribes,
    "speakers": Speakers,
    "clinics": Clinics,
    "cameras": Cameras,
    "helpdesks": Helpdesks,
}


def workload_of(settings: Settings) -> Workload:
    """Return what a run learns. The seed fixes its initial model and its partition."""
    if settings.task is None:
        return PaperWorkload(settings)
    return _of_task(settings.task, Path(str(settings.data_dir)), settings.clients, settings.seed)


@lru_cache(maxsize=1)  # a simulation's worker serves many clients and rounds
def _of_task(task: str, data_dir: Path, clients: int, seed: int) -> Workload:
    torch.manual_seed(seed)
    return _KINDS[task](data_dir, clients, np.random.default_rng(seed))
