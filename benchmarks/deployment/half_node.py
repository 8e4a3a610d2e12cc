"""A ClientApp with a base, whose model is in bfloat16. It adds a made-up step."""

from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable
from ml_dtypes import bfloat16

from benchmarks.deployment.measure import PEAKS_FILE
from benchmarks.speed.node import resident
from m22_flwr import M22Mod

_STEP_SIZE = 1e-3
# Its square is the size of a step's one strong direction, which has half of the energy.
_STRONG = 0.017


def _note_peak(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    reply = call_next(message, context)
    with Path(str(context.run_config["folder"]), PEAKS_FILE).open("a", encoding="utf-8") as file:
        print(resident("VmHWM"), file=file)
    return reply


app = ClientApp(mods=[_note_peak, M22Mod(base=lambda context: str(context.run_config["base"]))])


@app.train()
def train(message: Message, context: Context) -> Message:
    rng = np.random.default_rng(int(str(message.content["config"]["server-round"])))
    trained = ArrayRecord()
    for name, array in message.content.array_records["arrays"].items():
        tensor = array.numpy().view(bfloat16).astype(np.float32)
        tensor += _STEP_SIZE * (rng.random(tensor.shape, np.float32) - 0.5)
        tensor += np.outer(
            *(_STRONG * rng.standard_normal(side, np.float32) for side in tensor.shape)
        )
        trained[name] = Array(tensor.astype(bfloat16))
    metrics = MetricRecord({"num-examples": 1})
    return Message(RecordDict({"arrays": trained, "metrics": metrics}), reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    return Message(RecordDict({"metrics": MetricRecord({"num-examples": 1})}), reply_to=message)
