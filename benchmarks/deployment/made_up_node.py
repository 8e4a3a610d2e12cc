"""A ClientApp that does not train, for benchmarks of the transport. It adds a made-up step."""

from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable
from numpy.typing import NDArray

_STEP_SIZE = 1e-3
_STRONG_DIRECTIONS = 8


def stepped(tensor: NDArray[Any], rng: np.random.Generator) -> NDArray[Any]:
    """The tensor after a step of a few strong directions, and noise."""
    step = rng.standard_normal(tensor.shape, np.float32)
    if tensor.ndim > 1:
        sides = len(tensor), tensor.size // len(tensor)
        left, right = (rng.standard_normal((n, _STRONG_DIRECTIONS), np.float32) for n in sides)
        step += (left @ right.T).reshape(tensor.shape)
    return np.asarray(tensor + _STEP_SIZE * step)


def m22_unless_plain(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """A plain run does not pay for the import, which a node repeats for every message."""
    if context.run_config["method"] == "plain":
        return call_next(message, context)
    from m22_flwr import m22_mod

    return m22_mod(message, context, call_next)


app = ClientApp(mods=[m22_unless_plain])


@app.train()
def train(message: Message, context: Context) -> Message:
    rng = np.random.default_rng(int(str(message.content["config"]["server-round"])))
    received = message.content.array_records["arrays"]
    arrays = {name: Array(stepped(array.numpy(), rng)) for name, array in received.items()}
    metrics = MetricRecord({"num-examples": 1})
    return Message(RecordDict({"arrays": ArrayRecord(arrays), "m": metrics}), reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    values = sum(array.numpy().size for array in message.content.array_records["arrays"].values())
    metrics = MetricRecord({"num-examples": 1, "values": values})
    return Message(RecordDict({"m": metrics}), reply_to=message)
