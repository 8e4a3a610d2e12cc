"""A node: a few steps on instructions of its own."""

import random

from flwr.app import Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from m22_flwr import M22Mod
from tuning.data import instructions
from tuning.task import Tuner

# M22 on the nodes. Each can draw the first adapters by itself, so they are never sent.
app = ClientApp(mods=[M22Mod(base=lambda context: Tuner(context).to_arrays())])


@app.train()
def train(message: Message, context: Context) -> Message:
    texts = instructions(32, random.Random(random.random()))
    tuner = Tuner(context)
    tuner.load(message.content.array_records["arrays"])
    tuner.train(texts, float(context.run_config["learning-rate"]))

    metrics = MetricRecord({"num-examples": len(texts)})
    content = RecordDict({"arrays": tuner.to_arrays(), "metrics": metrics})
    return Message(content, reply_to=message)
