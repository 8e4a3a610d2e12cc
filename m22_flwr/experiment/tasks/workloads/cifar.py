"""The tasks on CIFAR-10, and the small CNN of `silos` and `devices`."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from m22_flwr.experiment.tasks.data import load_folder
from m22_flwr.experiment.tasks.partition import dirichlet_shares
from m22_flwr.experiment.tasks.workloads.base import (
    Batch,
    DrawnWorkload,
    Weights,
    data_file,
    in_batches,
)

_TEST_BATCH = 250
_SHAPES = {
    "conv1": (32, 3, 3, 3),
    "conv2": (64, 32, 3, 3),
    "conv3": (128, 64, 3, 3),
    "hidden": (128, 2048),
    "head": (10, 128),
}


class CifarWorkload(DrawnWorkload):
    """Classes are split by Dirichlet(`alpha`), and training images are flipped at random."""

    alpha: float
    test_images = 2000

    def __init__(self, data_dir: Path, clients: int, rng: np.random.Generator) -> None:
        data = load_folder(data_file(data_dir, "cifar10"))
        tested = np.random.default_rng(0).permutation(len(data.test))[: self.test_images]
        self._train, self._test = data.train, data.test.take(tested)
        self._shares = dirichlet_shares(data.train.labels, clients, self.alpha, rng)

    def draw(self, client: int, size: int, rng: np.random.Generator) -> Batch:
        images, flipped = self._train.take(rng.choice(self._shares[client], size)), rng.random(size)
        images.pixels[flipped < 0.5] = images.pixels[flipped < 0.5, :, ::-1]
        return self._prepared(images.tensors())

    def test_batches(self) -> Iterator[Batch]:
        return map(self._prepared, in_batches(self._test.tensors(), _TEST_BATCH))

    def _prepared(self, batch: Batch) -> Batch:
        return batch


class SmallCnn(CifarWorkload):
    """Three convolutions of stride 2, then two linear layers. ReLU, He-normal, no norm layers."""

    alpha, test_images = 0.5, 4000

    def __init__(self, data_dir: Path, clients: int, rng: np.random.Generator) -> None:
        super().__init__(data_dir, clients, rng)
        self.layout = he_normal_layers(_SHAPES)

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        def of(layer: str) -> tuple[Tensor, Tensor]:
            return weights[f"{layer}.weight"], weights[f"{layer}.bias"]

        x = inputs.float().sub_(127.5).div_(64).permute(0, 3, 1, 2)
        for layer in ("conv1", "conv2", "conv3"):
            x = functional.conv2d(x, *of(layer), stride=2, padding=1).relu_()
        x = functional.linear(x.flatten(1), *of("hidden")).relu_()
        return functional.linear(x, *of("head"))


def he_normal_layers(shapes: Mapping[str, tuple[int, ...]]) -> Weights:
    """Return a weight and a bias for each layer."""
    layers = {}
    for layer, shape in shapes.items():
        layers[f"{layer}.weight"] = nn.init.kaiming_normal_(torch.empty(shape))
        layers[f"{layer}.bias"] = torch.zeros(shape[0])
    return layers
