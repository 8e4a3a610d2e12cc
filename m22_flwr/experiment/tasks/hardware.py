"""Decide where a run computes: the device, its precision, and each client's share."""

import math
import os
import platform
from dataclasses import dataclass

import torch

from m22_flwr.errors import SettingsError
from m22_flwr.experiment.settings import AUTO, Settings

VISIBLE_GPUS = "CUDA_VISIBLE_DEVICES"
_AMPERE = 8  # the first CUDA compute capability with TF32


@dataclass(frozen=True)
class ClientResources:
    """How the simulation divides the machine among the clients of a round."""

    workers: int
    threads: int
    client_gpus: float
    gpus: int = 0


def available_cores() -> int:
    """Return how many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def choose_device(settings: Settings) -> torch.device:
    """Return CUDA where there is one, unless the settings say otherwise."""
    if settings.device != "cpu" and torch.cuda.is_available():
        return torch.device("cuda")
    if settings.device == "cuda":
        raise SettingsError("device is cuda, but torch finds no GPU here: use device=cpu")
    return torch.device("cpu")


def choose_precision(settings: Settings, device: torch.device) -> str:
    """Return the arithmetic of training: by default, the fastest that the device has natively."""
    has_tf32 = device.type == "cuda" and torch.cuda.get_device_capability(device)[0] >= _AMPERE
    if settings.precision == AUTO:
        if device.type == "cpu" and torch.cpu._is_avx512_bf16_supported():
            return "bfloat16"
        return "tf32" if has_tf32 else "float32"
    if settings.precision == "tf32" and not has_tf32:
        raise SettingsError("precision=tf32 needs an Ampere GPU or newer: use precision=float32")
    return settings.precision


def hardware_facts(settings: Settings) -> dict[str, str]:
    """Return what this process would train on, as run.json names it."""
    device = choose_device(settings)
    precision = choose_precision(settings, device)
    return {"machine": platform.machine(), "device": device.type, "precision": precision}


def visible_gpus(settings: Settings) -> list[str]:
    """Return the GPUs that a run may use, as `CUDA_VISIBLE_DEVICES` names them."""
    count = torch.cuda.device_count() if choose_device(settings).type == "cuda" else 0
    named = [name.strip() for name in os.environ.get(VISIBLE_GPUS, "").split(",") if name.strip()]
    return (named or [str(index) for index in range(count)])[:count]


def client_resources(settings: Settings, gpus: int | None = None) -> ClientResources:
    """Share the cores, and the GPUs if they are used, so that a round's clients train at once.

    `gpus` is how many the run is given, by default all.
    """
    cores = settings.cores or available_cores()
    workers = 1 if settings.engine == "local" else min(cores, settings.sampled)
    if choose_device(settings).type == "cpu":
        return ClientResources(workers, cores // workers, client_gpus=0.0)
    gpus = gpus or torch.cuda.device_count()
    # Ray cannot spread a fraction over two GPUs, and counts in steps of 0.0001.
    share = settings.client_gpus or 10_000 // math.ceil(workers / gpus) / 10_000
    workers = min(workers, gpus * int(1 / share))
    return ClientResources(workers, cores // workers, share, gpus)
