"""A ClientApp that does not train, for benchmarks of the transport. It adds a made-up step."""

import math
from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable
from numpy.typing import DTypeLike

from benchmarks.speed.node import resident
from benchmarks.tasks.methods import mod_of
from m22_flwr.arrays import Array as NDArray
from m22_flwr.store.npy import typed

#: In the run's folder. Each message adds a line to it with its process's peak, in bytes.
PEAKS_FILE = "node-peaks.txt"
_SPREAD, _STEP_SIZE = 0.07, 1e-3
# Its square is the size of a step's low-rank part, which has half of the energy.
_STRONG = 0.017


def made_up_model(values: float, tensors: int, dtype: DTypeLike = np.float32) -> dict[str, NDArray]:
    """Square matrices with at least so many values in all."""
    rng, side = np.random.default_rng(0), math.ceil(math.sqrt(values / tensors))
    draws = (rng.random((side, side), np.float32) - 0.5 for _ in range(tensors))
    return {f"layer{at}": (_SPREAD * each).astype(dtype) for at, each in enumerate(draws)}


def stepped(matrix: NDArray, rng: np.random.Generator) -> NDArray:
    """The matrix after a step of rank 1, and noise."""
    moved = matrix.astype(np.float32)
    moved += _STEP_SIZE * (rng.random(matrix.shape, np.float32) - 0.5)
    left, right = (rng.standard_normal([side], np.float32) for side in matrix.shape)
    moved += np.outer(_STRONG * left, _STRONG * right)
    return moved.astype(matrix.dtype, copy=False)


def _mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    config = context.run_config
    mod = mod_of(str(config["method"]), lambda _: str(config["base"]))
    reply = mod(message, context, call_next)
    with Path(str(config["folder"]), PEAKS_FILE).open("a", encoding="utf-8") as file:
        print(resident("VmHWM"), file=file)
    return reply


app = ClientApp(mods=[_mod])


@app.train()
def train(message: Message, context: Context) -> Message:
    rng = np.random.default_rng(int(str(message.content["config"]["server-round"])))
    received = message.content.array_records["arrays"].items()
    arrays = ArrayRecord({name: Array(stepped(typed(x.numpy()), rng)) for name, x in received})
    metrics = MetricRecord({"num-examples": 1})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    return Message(RecordDict({"metrics": MetricRecord({"num-examples": 1})}), reply_to=message)
