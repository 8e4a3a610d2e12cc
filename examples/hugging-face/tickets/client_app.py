"""A node: one epoch on its own tickets."""

from flwr.app import Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch import Tensor

from m22_flwr import M22Mod
from tickets.data import tickets
from tickets.task import Classifier


def pretrained(context: Context) -> dict[str, Tensor]:
    """What this node has already, and so is never sent. Only the new head is not the server's."""
    return Classifier(str(context.run_config["model"])).net.state_dict()


app = ClientApp(mods=[M22Mod(base=pretrained)])  # M22, line 1 of 2


@app.train()
def train(message: Message, context: Context) -> Message:
    texts, labels = tickets(96, seed=int(context.node_config["partition-id"]))
    classifier = Classifier(str(context.run_config["model"]))
    classifier.load(message.content.array_records["arrays"])
    classifier.train(texts, labels)

    metrics = MetricRecord({"num-examples": len(texts)})
    content = RecordDict({"arrays": classifier.to_arrays(), "metrics": metrics})
    return Message(content, reply_to=message)
