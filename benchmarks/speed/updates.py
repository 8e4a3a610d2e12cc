"""Real updates for the codec benchmarks: one client's second round, trained once and cached."""

from pathlib import Path
from typing import Any

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.experiment.files import replacing
from m22_flwr.experiment.settings import Settings

#: The images that a client trains on in a round.
IMAGES = {"cnn": 2560, "resnet18": 1280, "vgg16": 160}
CACHE = Path("runs/updates")


def update_file(name: str, data_dir: Path | None, cache: Path) -> Path:
    """The .npz file for a model of the paper, or for a task. `name` may be such a file already."""
    if name.endswith(".npz"):
        return Path(name)
    if (path := cache / f"{name}-{data_dir.name if data_dir else 'digits'}.npz").exists():
        return path
    from m22_flwr.experiment.tasks.training import Trainer  # torch

    given: dict[str, Any] = {
        "model" if name in IMAGES else "task": name,
        "data-dir": str(data_dir or "auto"),
    }
    if data_dir and name in IMAGES:
        given |= {"dataset": "folder", "train-images": 2 * IMAGES[name]}
    trainer = Trainer(Settings.parse(given))
    before = trainer.train(trainer.workload.initial(), client=0, server_round=1).state
    after = trainer.train(before, client=1, server_round=2).state
    cache.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **{key: after[key] - before[key] for key in after})
    return path


def load_weights(path: Path) -> dict[str, Array]:
    """The tensors of two or more dimensions, on which the codecs are compared."""
    with np.load(path) as stored:
        return {name: tensor for name, tensor in stored.items() if tensor.ndim > 1}
