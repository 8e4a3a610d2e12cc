"""A node: one epoch on its own share of the digits."""

from flwr.app import Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from digits import task
from m22_flwr import m22_mod

app = ClientApp(mods=[m22_mod])  # M22, line 1 of 2


@app.train()
def train(message: Message, context: Context) -> Message:
    node = context.node_config
    share = slice(int(node["partition-id"]), None, int(node["num-partitions"]))
    images, _, labels, _ = task.load_data()

    model = task.from_arrays(message.content.array_records["arrays"])
    model.partial_fit(images[share], labels[share])

    metrics = MetricRecord({"num-examples": len(labels[share]), "loss": float(model.loss_)})
    content = RecordDict({"arrays": task.to_arrays(model), "metrics": metrics})
    return Message(content, reply_to=message)
