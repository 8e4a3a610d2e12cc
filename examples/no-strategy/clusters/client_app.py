"""A node: one epoch on its own points."""

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from clusters import task
from m22_flwr import m22_mod

app = ClientApp(mods=[m22_mod])  # M22, line 1 of 2


@app.train()
def train(message: Message, context: Context) -> Message:
    points, labels = task.load_data(2000, seed=1 + int(context.node_config["partition-id"]))
    [weights] = message.content.array_records["model"].to_numpy_ndarrays()
    metrics = MetricRecord({"accuracy": task.accuracy(weights, points, labels)})
    trained = ArrayRecord([task.train(weights, points, labels)])
    return Message(RecordDict({"model": trained, "metrics": metrics}), reply_to=message)
