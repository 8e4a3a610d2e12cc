"""Who gains: the saving of a whole run, by the model's size and the number of rounds.

A network learns the digits from random weights, so no node has a base. Half of the nodes train in
each round, and all evaluate. The arrays' bytes are counted in this process, and each message is
charged what `benchmarks.overhead` measured on a real socket.
"""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flwr.serverapp.strategy import FedAvg

from benchmarks.common import command, read, require, save, use_threads
from benchmarks.digits import digits_trainer
from benchmarks.publish.sockets import gains
from benchmarks.tasks.federation import federate
from benchmarks.tasks.methods import ADAPTIVE_BOTH, PLAIN
from m22_flwr.codecs import float_count
from m22_flwr.experiment.tasks.training import Trainer

# A network of width w has w · (w + 76) values, but for its last biases.
_BESIDE_THE_SQUARE = 76


def counts_of(trainer: Trainer, method: str) -> list[dict[str, Any]]:
    """For each round: the bytes and the messages so far, and the server's test accuracy."""
    tests, total, so_far = [], Counter[str](), []
    strategy = FedAvg(fraction_train=0.5, fraction_evaluate=1.0)
    tallies = federate(trainer, strategy, method, lambda _, x: tests.append(trainer.evaluate(x())))
    for tally, (accuracy, _) in zip(tallies, tests, strict=True):
        total.update({"up": tally.uplink_bytes, "down": tally.downlink_bytes, **tally.messages})
        so_far.append({**total, "accuracy": accuracy})
    return so_far


def main(
    *,
    values: Sequence[int] = (),
    nodes: int = 10,
    rounds: int = 30,
    seed: int = 1,
    overhead: Path = Path("results/overhead.json"),
    out: Path = Path("results/gains"),
) -> None:
    require(
        4 <= nodes <= 10 and min(values, default=1000) >= 1000,
        "Give 4 to 10 nodes, and 1,000 values or more.",
    )
    charges = read(overhead)["per_message"]
    use_threads(1)
    for size in values:
        width = round(math.sqrt(size + _BESIDE_THE_SQUARE**2 / 4) - _BESIDE_THE_SQUARE / 2)
        trainer = digits_trainer(width, nodes, rounds, seed)
        runs = {method: counts_of(trainer, method) for method in (PLAIN, ADAPTIVE_BOTH)}
        facts = {"values": float_count(trainer.workload.initial()), "nodes": nodes, "seed": seed}
        save(out / f"{size}-values.json", **facts, rounds=rounds, runs=runs)
    print(gains(out, charges))


if __name__ == "__main__":
    command(main)
