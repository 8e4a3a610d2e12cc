"""Find out, before any process starts, whether a run can work, and what it will run on."""

import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from typing import Any

from m22_flwr.codecs import Codec, float_count
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.runs.folder import RunFolder
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks.hardware import client_resources, hardware_facts
from m22_flwr.experiment.tasks.workloads import workload_of

_PACKAGES = ("m22-flwr", "flwr", "ray", "torch", "torchvision", "numpy", "scipy", "constriction")


def preflight(settings: Settings) -> dict[str, Any]:
    """Check the device, the data and the budget. Return the facts that run.json keeps."""
    check_engine(settings)
    hardware = hardware_facts(settings)
    workload = workload_of(settings)
    state = workload.initial()
    for choice in (settings.codec, settings.downlink):
        if isinstance(choice, Codec):
            choice.check(state)
    return {
        "float-values": float_count(state),
        "data": workload.facts(),
        "hardware": {
            **hardware,
            "client-threads": client_resources(settings).threads,
        },
        "versions": {"python": platform.python_version()} | dict(_versions()),
    }


def check_resumable(folder: RunFolder, settings: Settings) -> None:
    """Raise unless the run in `folder` can go on here, with the data that it began with."""
    if preflight(settings)["data"] != folder.manifest().get("data"):
        raise RunError(f"the data has changed since {folder.path} began: start a new run")


def check_engine(settings: Settings) -> None:
    """Raise unless the engine that the settings name is installed."""
    if settings.engine == "ray" and find_spec("ray") is None:
        cause = (
            "Flower installs no Ray on Python 3.15 or newer. Use an older Python"
            if sys.version_info >= (3, 15)
            else 'Ray is not installed. Get it with pip install "flwr[simulation]"'
        )
        raise SettingsError(f"{cause}, or run all nodes in one process: --set engine=local")


def _versions() -> Iterator[tuple[str, str]]:
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):  # not every platform has Ray and constriction
            yield package, version(package)
