"""The task `clinics`: a pretrained ResNet18 is fine-tuned on CIFAR-10."""

from pathlib import Path

import numpy as np
import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.workloads.base import Weights
from benchmarks.tasks.workloads.cifar_workload import CifarWorkload
from m22_flwr.arrays import Array

RESNET = "timm/resnet18.a1_in1k"
_CLASSES = 10
_LAST_WIDTH = 512
#: ImageNet's statistics, by which the pretrained model's inputs were normalised.
_MEAN = 255 * torch.tensor([0.485, 0.456, 0.406])
_DEVIATION = 255 * torch.tensor([0.229, 0.224, 0.225])


class Clinics(CifarWorkload):
    """The whole state dict travels, with batch norm's statistics and its integer counters."""

    def __init__(self, data_dir: Path, nodes: int, rng: np.random.Generator) -> None:
        from torchvision.models import resnet18  # Slow, and only this task needs it.

        super().__init__(data_dir, nodes, rng, alpha=2, test_images=2000)
        self._model = resnet18()
        # From 32×32 images, these three layers get a single pixel.
        first, second = self._model.layer4
        first.conv2, second.conv1, second.conv2 = _OnePixelConv(), _OnePixelConv(), _OnePixelConv()
        self._model.load_state_dict(_pretrained())
        self._model.fc = nn.Linear(_LAST_WIDTH, _CLASSES)
        self.initial = dict(self._model.state_dict())
        self.buffers = frozenset(name for name, _ in self._model.named_buffers())

    @property
    def base(self) -> dict[str, Array]:
        return {
            name: weight.numpy()
            for name, weight in self.initial.items()
            if not name.startswith("fc.")
        }

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        images = ((inputs - _MEAN) / _DEVIATION).permute(0, 3, 1, 2)
        self._model.train(training)
        logits: Tensor = torch.func.functional_call(self._model, weights, images, tie_weights=False)
        return logits


class _OnePixelConv(nn.Module):
    """A padded 3×3 convolution of one pixel. All taps but the centre would only meet zeros."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(_LAST_WIDTH, _LAST_WIDTH, 3, 3))

    def forward(self, x: Tensor) -> Tensor:
        return functional.linear(x.flatten(1), self.weight[:, :, 1, 1])[:, :, None, None]


def _pretrained() -> Weights:
    try:
        return load_file(hf_hub_download(RESNET, "model.safetensors"))
    except OSError as error:
        raise BenchmarkError(
            f"{RESNET} cannot be loaded: {error}\nIts first use needs the Hugging Face hub."
        ) from error
