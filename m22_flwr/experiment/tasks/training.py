"""A client's local training and the server's evaluation."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn
from torch.nn.functional import cross_entropy

from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks.data import Images, load_dataset
from m22_flwr.experiment.tasks.hardware import choose_device, choose_precision
from m22_flwr.experiment.tasks.models import State, build_model, state_of, to_torch
from m22_flwr.experiment.tasks.partition import partition
from m22_flwr.experiment.tasks.seeds import Stream

# Unfused, Adam's step takes a fifth of VGG16's time on a CPU.
_OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "sgd": torch.optim.SGD,
    "adam": partial(torch.optim.Adam, fused=True),
}
_TEST_BATCH = 100


@dataclass(frozen=True)
class Trained:
    """A client's model after a round, its mean training loss, and how many images it has."""

    state: State
    loss: float
    images: int


def initial_state(settings: Settings) -> State:
    """Return the global model before the first round."""
    return state_of(build_model(settings.model, load_dataset(settings).classes, settings.seed))


def named(settings: Settings, arrays: Sequence[NDArray[Any]]) -> State:
    """Return the model of a list of arrays, as a `NumPyClient` gets them."""
    return dict(zip(_empty_model(settings).state_dict(), arrays, strict=True))


def train(settings: Settings, state: State, *, client: int, server_round: int) -> Trained:
    """Train one client for one round, from a fresh optimizer. The arguments fix the result."""
    everything = load_dataset(settings).train
    images = everything.take(partition(everything.labels, settings)[client])
    model = load(settings, state)
    order = Stream.DATA_ORDER.generator(settings.seed, server_round, client)
    torch.manual_seed(Stream.DROPOUT.torch_seed(settings.seed, server_round, client))
    loss = descend(settings, model, images, order)
    return Trained(state_of(model), loss.item(), len(images))


def evaluate(settings: Settings, state: State) -> tuple[float, float]:
    """Return the accuracy and the mean cross-entropy on the test images."""
    return score(settings, load(settings, state), load_dataset(settings).test)


def load(settings: Settings, state: State) -> nn.Module:
    """Return the model with these weights, on the device that the settings choose."""
    device = choose_device(settings)
    torch.backends.cudnn.deterministic = True
    torch.backends.cudnn.allow_tf32 = choose_precision(settings, device) == "tf32"
    weights = {name: tensor.to(device) for name, tensor in to_torch(state).items()}
    for name, tensor in weights.items():
        if tensor.ndim == 4:  # A convolution's, which is fastest in this layout.
            weights[name] = tensor.to(memory_format=torch.channels_last)
    model = _empty_model(settings)
    model.load_state_dict(weights, assign=True)
    return model


def descend(
    settings: Settings, model: nn.Module, images: Images, order: np.random.Generator
) -> torch.Tensor:
    """Train `model` for the local epochs, and return its mean loss."""
    device = next(model.parameters()).device
    optimizer = _OPTIMIZERS[settings.optimizer](model.parameters(), lr=settings.learning_rate)
    model.train()
    total, seen = torch.zeros((), device=device), 0
    for _ in range(settings.local_epochs):
        shuffled = order.permutation(len(images))
        for inputs, labels in _batches(images, shuffled, settings.batch_size, device):
            if len(labels) == 1:  # a last batch that batch norm cannot train on
                continue
            optimizer.zero_grad()
            loss = cross_entropy(_logits(settings, model, inputs), labels)
            torch.autograd.backward(loss)
            optimizer.step()
            total += loss.detach() * len(labels)
            seen += len(labels)
    return total / seen


@torch.no_grad()
def score(settings: Settings, model: nn.Module, images: Images) -> tuple[float, float]:
    """Return the accuracy and the mean cross-entropy of `model` on these images."""
    device = next(model.parameters()).device
    model.eval()
    correct, loss = torch.zeros(2, dtype=torch.float64, device=device)
    for inputs, labels in _batches(images, np.arange(len(images)), _TEST_BATCH, device):
        logits = _logits(settings, model, inputs)
        correct += (logits.argmax(dim=1) == labels).sum()
        loss += cross_entropy(logits, labels, reduction="sum")
    return correct.item() / len(images), loss.item() / len(images)


def _empty_model(settings: Settings) -> nn.Module:
    """Return the model with no weights: drawing them takes long, and they would be replaced."""
    with torch.device("meta"):
        return build_model(settings.model, load_dataset(settings).classes, settings.seed)


def _batches(
    images: Images, order: NDArray[np.int64], size: int, device: torch.device
) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    """The images go to the device at once: a copy for each batch would wait for a GPU's queue."""
    ordered = images.take(order)
    # Pixels are stored with the channel last, so this view is channels-last with no copy.
    pixels = torch.from_numpy(ordered.pixels).to(device).permute(0, 3, 1, 2)
    labels = torch.from_numpy(ordered.labels).to(device)
    for inputs, targets in zip(torch.split(pixels, size), torch.split(labels, size), strict=True):
        yield inputs.float().div_(255), targets


def _logits(settings: Settings, model: nn.Module, inputs: torch.Tensor) -> torch.Tensor:
    narrow = choose_precision(settings, inputs.device) == "bfloat16"
    with torch.autocast(inputs.device.type, torch.bfloat16, enabled=narrow):
        logits: torch.Tensor = model(inputs)
    return logits.float()
