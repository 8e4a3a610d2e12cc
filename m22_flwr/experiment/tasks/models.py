"""The paper's three networks, for 32×32 colour images."""

from collections.abc import Callable
from typing import Any

import torch
from numpy.typing import NDArray
from torch import nn

from m22_flwr.experiment.tasks.seeds import Stream

State = dict[str, NDArray[Any]]


def build_model(name: str, classes: int, seed: int) -> nn.Module:
    """Return the initial model of a seed. It is drawn on the CPU, so every device gets the same."""
    torch.manual_seed(Stream.INITIAL_MODEL.torch_seed(seed))
    return _BUILDERS[name](classes)


def _cnn(classes: int) -> nn.Module:
    layers: list[nn.Module] = []
    channels = 3
    for width, dropout in ((32, 0.2), (64, 0.3), (128, 0.4)):
        for _ in range(2):
            layers += [_conv(channels, width), nn.ReLU(inplace=True), nn.BatchNorm2d(width)]
            channels = width
        layers += [nn.MaxPool2d(2), nn.Dropout(dropout)]
    layers += [nn.Flatten(), nn.Linear(2048, 128), nn.ReLU(inplace=True), nn.BatchNorm1d(128)]
    layers += [nn.Dropout(0.5), nn.Linear(128, classes)]
    return _he_uniform(nn.Sequential(*layers))


def _resnet18(classes: int) -> nn.Module:
    from torchvision.models import resnet18  # seconds of import that the other models can skip

    model: nn.Module = resnet18(num_classes=classes)
    return model


def _vgg16(classes: int) -> nn.Module:
    layers: list[nn.Module] = []
    channels = 3
    for width, depth in ((64, 2), (128, 2), (256, 3), (512, 3), (512, 3)):
        for _ in range(depth):
            layers += [_conv(channels, width), nn.ReLU(inplace=True)]
            channels = width
        layers.append(nn.MaxPool2d(2))
    layers.append(nn.Flatten())
    for inputs in (512, 4096):
        layers += [nn.Linear(inputs, 4096), nn.ReLU(inplace=True), nn.Dropout(0.5)]
    layers.append(nn.Linear(4096, classes))
    return _he_uniform(nn.Sequential(*layers))


def _conv(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, kernel_size=3, padding=1)


def _he_uniform(model: nn.Module) -> nn.Module:
    for layer in model.modules():
        if isinstance(layer, nn.Conv2d | nn.Linear):
            nn.init.kaiming_uniform_(layer.weight, nonlinearity="relu")
            if layer.bias is not None:
                nn.init.zeros_(layer.bias)
    return model


_BUILDERS: dict[str, Callable[[int], nn.Module]] = {
    "cnn": _cnn,
    "resnet18": _resnet18,
    "vgg16": _vgg16,
}
