"""A ClientApp as in Flower's PyTorch quickstart. The run config names its model and its data."""

from collections.abc import Callable

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable
from torch import nn

#: The images that each node trains on in a round, and is tested on.
IMAGES = 320
_BATCH, _LEARNING_RATE, _MOMENTUM = 32, 0.01, 0.9


def _cnn(channels: tuple[int, int], hidden: tuple[int, int]) -> nn.Module:
    convolutions = nn.Conv2d(3, channels[0], 5), nn.Conv2d(*channels, 5)
    return nn.Sequential(
        *(layer for each in convolutions for layer in (each, nn.ReLU(), nn.MaxPool2d(2))),
        nn.Flatten(),
        *(nn.Linear(25 * channels[1], hidden[0]), nn.ReLU()),
        *(nn.Linear(*hidden), nn.ReLU()),
        nn.Linear(hidden[1], 10),
    )


def _resnet18() -> nn.Module:
    from torchvision.models import resnet18  # The other models do not pay for this import.

    model: nn.Module = resnet18(num_classes=10)
    return model


#: The first is the quickstart's own, of 62,006 values. The second is the same, but wider.
MODELS: dict[str, Callable[[], nn.Module]] = {
    "small": lambda: _cnn((6, 16), (120, 84)),
    "medium": lambda: _cnn((32, 64), (1280, 256)),
    "resnet18": _resnet18,
}


def _m22_unless_plain(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """A plain run does not pay for the import, which a node repeats for every message."""
    if context.run_config["method"] == "plain":
        return call_next(message, context)
    from m22_flwr import m22_mod

    return m22_mod(message, context, call_next)


app = ClientApp(mods=[_m22_unless_plain])


@app.train()
def train(message: Message, context: Context) -> Message:
    model = _received(message, context)
    images, labels = _images(context, int(str(message.content["config"]["server-round"])))
    optimizer = torch.optim.SGD(model.parameters(), _LEARNING_RATE, _MOMENTUM)
    for batch, wanted in zip(torch.split(images, _BATCH), torch.split(labels, _BATCH), strict=True):
        torch.autograd.backward(nn.functional.cross_entropy(model(batch), wanted))
        optimizer.step()
        optimizer.zero_grad()
    arrays, metrics = ArrayRecord(model.state_dict()), MetricRecord({"num-examples": IMAGES})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


@app.evaluate()
@torch.no_grad()
def evaluate(message: Message, context: Context) -> Message:
    images, labels = _images(context, 0)
    loss = nn.functional.cross_entropy(_received(message, context).eval()(images), labels)
    metrics = MetricRecord({"num-examples": IMAGES, "loss": float(loss)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


def _received(message: Message, context: Context) -> nn.Module:
    model = MODELS[str(context.run_config["model"])]()
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    return model


def _images(context: Context, number: int) -> tuple[torch.Tensor, torch.Tensor]:
    """This node's images for a round. Those of round 0 are for testing."""
    at = int(context.node_config["partition-id"]), number
    with np.load(str(context.run_config["data"])) as data:
        images, labels = (torch.from_numpy(data[name][at]) for name in ("images", "labels"))
    return images.permute(0, 3, 1, 2) / 64 - 2, labels
