"""The held-out task `cameras`: an MLP-Mixer learns to reconstruct CIFAR-10's images."""

from pathlib import Path

import numpy as np
from torch import Tensor, nn
from torch.nn import functional

from m22_flwr.experiment.tasks.workloads.base import Batch
from m22_flwr.experiment.tasks.workloads.cifar import CifarWorkload

_SIDE = 8
_PATCHES = (32 // _SIDE) ** 2
_PATCH_VALUES = 3 * _SIDE**2
_WIDTH, _CODE = 96, 128
#: The values that each patch gives to the code, and takes from it.
_NARROW = 24
#: The levels of brightness, of 255, that make one unit of the model's inputs and outputs.
_UNIT = 64
_TOLERANCE = 16 / _UNIT


class Cameras(CifarWorkload):
    """An autoencoder with squared error. A value is right if it is within 16 levels of 255."""

    alpha = 0.3

    def __init__(self, data_dir: Path, clients: int, rng: np.random.Generator) -> None:
        super().__init__(data_dir, clients, rng)
        self._use(_autoencoder())

    def loss(self, outputs: Tensor, labels: Tensor, reduction: str = "mean") -> Tensor:
        return functional.mse_loss(outputs, labels, reduction=reduction)

    def is_right(self, outputs: Tensor, labels: Tensor) -> Tensor:
        return (outputs - labels).abs() < _TOLERANCE

    def _prepared(self, batch: Batch) -> Batch:
        """The images as patches. Their own values take the place of the labels."""
        pixels = (batch[0] - 127.5) / _UNIT
        squares = pixels.unfold(1, _SIDE, _SIDE).unfold(2, _SIDE, _SIDE)
        patches = squares.reshape(-1, _PATCHES, _PATCH_VALUES)
        return patches, patches.flatten()


class _MixerBlock(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.norm1, self.norm2 = nn.LayerNorm(_WIDTH), nn.LayerNorm(_WIDTH)
        self.across_patches, self.across_channels = _mlp(_PATCHES), _mlp(_WIDTH)

    def forward(self, x: Tensor) -> Tensor:
        x = x + self.across_patches(self.norm1(x).mT).mT
        output: Tensor = x + self.across_channels(self.norm2(x))
        return output


def _mlp(width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width))


def _autoencoder() -> nn.Module:
    return nn.Sequential(
        nn.Linear(_PATCH_VALUES, _WIDTH),
        _MixerBlock(),
        nn.Linear(_WIDTH, _NARROW),
        nn.Flatten(),
        nn.Linear(_PATCHES * _NARROW, _CODE),
        nn.Linear(_CODE, _PATCHES * _NARROW),
        nn.Unflatten(1, (_PATCHES, _NARROW)),
        nn.Linear(_NARROW, _WIDTH),
        _MixerBlock(),
        nn.Linear(_WIDTH, _PATCH_VALUES),
        nn.Flatten(0),
    )
