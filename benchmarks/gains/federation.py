"""A run in the shape of Flower's quickstarts, in this process, with each message counted."""

import random
from collections import Counter
from collections.abc import Iterable
from typing import Any

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg

from benchmarks.gains import network
from benchmarks.tasks.methods import wrap
from m22_flwr import m22_mod
from m22_flwr.experiment.launch.local_grid import LocalGrid

app = ClientApp(mods=[m22_mod])


class _CountingGrid(LocalGrid):
    def __init__(self, nodes: int) -> None:
        super().__init__(app, nodes)
        #: The array bytes "up" and "down", and the messages of each type.
        self.counts = Counter[str]()

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        messages = list(messages)
        self.counts.update(message.metadata.message_type for message in messages)
        self.counts["down"] += sum(map(_array_bytes, messages))
        replies = super().send_and_receive(messages)
        self.counts["up"] += sum(map(_array_bytes, replies))
        return replies


def run(
    model: ArrayRecord, method: str, *, nodes: int, rounds: int, seed: int
) -> list[dict[str, Any]]:
    """For each round: the counts so far, and the test accuracy of the server's model."""
    random.seed(seed)  # FedAvg samples with it.
    grid, so_far = _CountingGrid(nodes), []

    def note(number: int, arrays: ArrayRecord) -> None:
        if number > 0:
            so_far.append({**grid.counts, "accuracy": network.accuracy(arrays.to_numpy_ndarrays())})

    strategy = wrap(FedAvg(fraction_train=0.5, fraction_evaluate=1.0), method)
    strategy.start(grid, model, rounds, evaluate_fn=note)
    if unused := [entry for entry in getattr(strategy, "ledger", ()) if not entry.used]:
        raise RuntimeError(f"A reply was not used: {unused[0]}")
    return so_far


def _array_bytes(message: Message) -> int:
    records = message.content.array_records.values() if message.has_content() else ()
    return sum(len(array.data) for record in records for array in record.values())


@app.train()
def _train(message: Message, context: Context) -> Message:
    model = message.content.array_records["arrays"].to_numpy_ndarrays()
    network.train(model, int(context.node_config["partition-id"]))
    content = RecordDict({"arrays": ArrayRecord(model), "m": MetricRecord({"num-examples": 1})})
    return Message(content, reply_to=message)


@app.evaluate()
def _evaluate(message: Message, context: Context) -> Message:
    model = message.content.array_records["arrays"].to_numpy_ndarrays()
    node = context.node_config
    accuracy = network.accuracy(model, int(node["partition-id"]), int(node["num-partitions"]))
    metrics = MetricRecord({"num-examples": 1, "accuracy": accuracy})
    return Message(RecordDict({"m": metrics}), reply_to=message)
