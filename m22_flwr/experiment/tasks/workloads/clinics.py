"""The task `clinics`: a pretrained ResNet18 is fine-tuned on CIFAR-10."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from m22_flwr.arrays import Array
from m22_flwr.experiment.tasks.workloads.base import Weights, loading
from m22_flwr.experiment.tasks.workloads.cifar import CifarWorkload

RESNET = "timm/resnet18.a1_in1k"
_CLASSES = 10
_LAST_WIDTH = 512
#: ImageNet's statistics, by which the pretrained model's inputs were normalised.
_MEAN = 255 * torch.tensor([0.485, 0.456, 0.406])
_DEVIATION = 255 * torch.tensor([0.229, 0.224, 0.225])


class Clinics(CifarWorkload):
    """The whole state dict travels, with batch norm's statistics and its integer counters."""

    alpha = 2

    def __init__(self, data_dir: Path, clients: int, rng: np.random.Generator) -> None:
        from torchvision.models import resnet18  # Slow, and only this task needs it.

        super().__init__(data_dir, clients, rng)
        model = resnet18()
        # From 32×32 images, these three layers get a single pixel.
        first, second = model.layer4
        first.conv2, second.conv1, second.conv2 = _OnePixelConv(), _OnePixelConv(), _OnePixelConv()
        with loading(RESNET):
            from huggingface_hub import hf_hub_download
            from safetensors.torch import load_file

            model.load_state_dict(load_file(hf_hub_download(RESNET, "model.safetensors")))
        model.fc = nn.Linear(_LAST_WIDTH, _CLASSES)
        self._use(model)

    def base(self) -> dict[str, Array]:
        return {name: each for name, each in self.initial().items() if not name.startswith("fc.")}

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        images = ((inputs - _MEAN) / _DEVIATION).permute(0, 3, 1, 2)
        return super().outputs(weights, images, training=training)


class _OnePixelConv(nn.Module):
    """A padded 3×3 convolution of one pixel. All taps but the centre would only meet zeros."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(_LAST_WIDTH, _LAST_WIDTH, 3, 3))

    def forward(self, x: Tensor) -> Tensor:
        return functional.linear(x.flatten(1), self.weight[:, :, 1, 1])[:, :, None, None]
