"""A state dict above 2 GB makes the round trip: from the server to a node, and back.

    python -m benchmarks.large_state [--gigabytes 2.2] [--codec default uncompressed]

2 GB is where 32-bit lengths and protobuf messages end. The reply crosses as Flower's transport
sends it, cut into hashed objects and rebuilt, though no socket lies between. Both ends run in this
one process, which needs about six times the model's size in memory.
"""

import argparse
import logging
import time
from typing import cast

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.common import serde
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg
from flwr.supercore.inflatable.inflatable_object import (
    get_all_nested_objects,
    no_object_id_recompute,
)
from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents
from flwr.supercore.task_identity import TaskIdentity

from m22_flwr import M22MessageStrategy, Uncompressed, m22_mod

SHAPE = (4096, 4096)
CODECS = {"default": None, "uncompressed": Uncompressed()}

app = ClientApp(mods=[m22_mod])


def step_of(name: str) -> np.ndarray:
    """A made-up update of one tensor: a few strong directions, and noise."""
    rng = np.random.default_rng(int(name))
    left, right = (rng.standard_normal((size, 8), np.float32) for size in SHAPE)
    return 1e-3 * (left @ right.T + rng.standard_normal(SHAPE, np.float32))


@app.train()
def train(message: Message, context: Context) -> Message:
    received = message.content.array_records["arrays"]
    trained = {name: Array(array.numpy() + step_of(name)) for name, array in received.items()}
    metrics = MetricRecord({"num-examples": 1})
    content = RecordDict({"arrays": ArrayRecord(trained), "metrics": metrics})
    return Message(content, reply_to=message)


class OneNode:
    def get_node_ids(self) -> list[int]:
        return [2]


def transported(message: Message) -> Message:
    with no_object_id_recompute():
        contents = {key: part.deflate() for key, part in get_all_nested_objects(message).items()}
        return cast(Message, inflate_object_from_contents(message.object_id, contents))


def round_trip(name: str, model: ArrayRecord) -> None:
    fedavg = FedAvg(min_train_nodes=1, min_available_nodes=1)
    strategy = M22MessageStrategy(fedavg, codec=CODECS[name])
    context = Context(run_id=1, node_id=2, node_config={}, state=RecordDict(), run_config={})

    started = time.process_time()
    (message,) = strategy.configure_train(1, model, ConfigRecord(), cast(Grid, OneNode()))
    reply = transported(app(message, context))
    # A SuperNode hands the node's state from process to process as one protobuf message.
    state_bytes = len(serde.context_to_proto(context).SerializeToString())
    del context
    result, _ = strategy.aggregate_train(1, [reply])
    seconds = time.process_time() - started

    (entry,) = strategy.ledger
    if result is None:
        raise SystemExit(f"{name}: {entry.status}: {entry.detail}")
    signal = noise = 0.0
    for key, array in model.items():
        step = step_of(key)
        error = result[key].numpy() - (array.numpy() + step)
        signal += np.square(step).sum(dtype=np.float64)
        noise += np.square(error).sum(dtype=np.float64)
    quality = f"SNR {10 * np.log10(signal / noise):.1f} dB" if noise else "exact"
    print(
        f"{entry.codec}: {entry.payload_bytes:,} bytes, {quality}, "
        f"node state {state_bytes / 1e9:.2f} GB, {seconds:.0f} s of CPU",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=2.2)
    parser.add_argument("--codec", nargs="+", choices=CODECS, default=list(CODECS))
    options = parser.parse_args()
    logging.getLogger("flwr").setLevel(logging.WARNING)
    TaskIdentity.run_id = TaskIdentity.node_id = TaskIdentity.task_id = 1

    rng, tensor_bytes = np.random.default_rng(0), 4 * SHAPE[0] * SHAPE[1]
    count = int(np.ceil(options.gigabytes * 1e9 / tensor_bytes))
    model = ArrayRecord({str(i): Array(rng.random(SHAPE, np.float32) - 0.5) for i in range(count)})
    print(f"{count} tensors, {count * tensor_bytes:,} bytes")
    for name in options.codec:
        round_trip(name, model)


if __name__ == "__main__":
    main()
