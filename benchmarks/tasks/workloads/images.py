"""The tasks `silos` and `devices`: a small CNN on CIFAR-10."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.tasks.workloads.base import Weights
from benchmarks.tasks.workloads.cifar_workload import CifarWorkload

_SHAPES = {
    "conv1": (32, 3, 3, 3),
    "conv2": (64, 32, 3, 3),
    "conv3": (128, 64, 3, 3),
    "hidden": (128, 2048),
    "head": (10, 128),
}


class Images(CifarWorkload):
    """Three convolutions of stride 2, then two linear layers. ReLU, He-normal, no norm layers."""

    def __init__(self, data_dir: Path, nodes: int, rng: np.random.Generator) -> None:
        super().__init__(data_dir, nodes, rng, alpha=0.5, test_images=4000)
        self.initial = {}
        for layer, shape in _SHAPES.items():
            self.initial[f"{layer}.weight"] = nn.init.kaiming_normal_(torch.empty(shape))
            self.initial[f"{layer}.bias"] = torch.zeros(shape[0])

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        def of(layer: str) -> tuple[Tensor, Tensor]:
            return weights[f"{layer}.weight"], weights[f"{layer}.bias"]

        x = inputs.float().sub_(127.5).div_(64).permute(0, 3, 1, 2)
        for layer in ("conv1", "conv2", "conv3"):
            x = functional.conv2d(x, *of(layer), stride=2, padding=1).relu_()
        x = functional.linear(x.flatten(1), *of("hidden")).relu_()
        return functional.linear(x, *of("head"))
