"""Sizes, times and settings in a few words, for people to read.

These take stored settings as they are. Parsing them would import a run's `codec-file`, and
reading someone's results must not run their code.
"""

import re
from collections.abc import Mapping
from typing import Any

from m22_flwr.experiment.settings import AUTO, codec_knobs
from m22_flwr.experiment.settings.codec_choice import WHOLE


def codec_label(config: Mapping[str, Any]) -> str:
    """Return how a run compresses, such as "m22 bits=1 keep=0.6 m=2 family=gennorm"."""
    knobs = codec_knobs(config)
    name = knobs.pop("codec")
    downlink = {key: knobs.pop(key) for key in list(knobs) if key.startswith("downlink")}
    if config["m-schedule"] != AUTO:
        knobs["m"] = "→".join(f"{float(m):g}" for m in config["m-schedule"].split(","))
    if config["memory"] not in (0, AUTO):
        knobs["memory"] = config["memory"]
        if config["memory-placement"] != "update":
            knobs["memory-placement"] = config["memory-placement"]
        if config.get("memory-gain", 0) not in (0, AUTO):
            knobs["memory-gain"] = config["memory-gain"]
    if downlink.get("downlink") != WHOLE:
        knobs |= downlink
    if config["server-learning-rate"] != 1:
        knobs["server-learning-rate"] = config["server-learning-rate"]
    shown = (f"{k}={v:g}" if isinstance(v, float) else f"{k}={v}" for k, v in knobs.items())
    return " ".join([name, *shown])


def setup_label(manifest: Mapping[str, Any]) -> str:
    """Return what a run trains, and at what scale: all that is not its codec or its seed."""
    config, data = manifest["settings"], manifest["data"]
    parts = [
        *(_images(config, data) if config.get("task", AUTO) == AUTO else _task(config)),
        *([f"{config['fraction']:g} of them a round"] if config["fraction"] != 1 else []),
        f"{config['rounds']} rounds",
        *([f"{config['local-epochs']} local epochs"] if config["local-epochs"] != 1 else []),
        f"{config['optimizer']} {config['learning-rate']:g}",
        *(["falling"] if config.get("learning-rate-schedule") == "falling" else []),
        f"batch {config['batch-size']}",
        *([f"precision {config['precision']}"] if config.get("precision", AUTO) != AUTO else []),
    ]
    return ", ".join(parts)


def _images(config: Mapping[str, Any], data: Mapping[str, Any]) -> list[str]:
    source = config["dataset"]
    if source == "folder":
        source = config["data-dir"].rpartition("/")[2]
    iid = config["partition"] == "iid"
    clients = f"{config['clients']} {'IID' if iid else 'Dirichlet'} clients"
    return [
        f"{config['model']} on {source}",
        f"{data['train-images']:,} training and {data['test-images']:,} test images",
        clients if iid else f"{clients} (α = {config['dirichlet-alpha']:g})",
    ]


def _task(config: Mapping[str, Any]) -> list[str]:
    return [config["task"], f"{config['local-steps']} local steps", f"{config['clients']} clients"]


def task_label(
    task: str,
    strategy: str = "fedavg",
    server_lr: float = 1,
    constant_lr: bool = False,
    rounds_factor: int = 1,
    **_: object,
) -> str:
    """Return a task's name, with what a benchmark has changed in it."""
    changes = {
        "constant learning rate": constant_lr,
        f"{rounds_factor} × the rounds": rounds_factor != 1,
        strategy: strategy != "fedavg",
        f"server rate {server_lr:g}": server_lr != 1,
    }
    return ", ".join([task, *filter(changes.get, changes)])


def slug(text: str) -> str:
    """Return a short, safe file name that recalls `text`."""
    return "-".join(re.findall(r"[a-z0-9]+(?:\.[0-9]+)?", text.lower()))[:60] or "unnamed"


def format_duration(seconds: float) -> str:
    """Return a time as m:ss, or h:mm:ss."""
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"
