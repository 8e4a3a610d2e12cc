"""The server's peak memory in a small fleet and a large one, whose nodes return.

FedAvg samples the same number of nodes in each round, with `Adaptive()` both ways. The server keeps
the versions that nodes hold, up to --cap-mb. The nodes run in another process.
"""

import os
import random
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flwr.serverapp.strategy import FedAvg

from benchmarks.common import command, require, save
from benchmarks.publish.speed import RESULTS, fleet
from benchmarks.speed.node import resident
from benchmarks.speed.remote import RemoteGrid
from benchmarks.speed.server import afresh, serve
from benchmarks.speed.steps import initial_model, write_update
from benchmarks.tasks.methods import ADAPTIVE_BOTH


def measure(update: Path, nodes: int, sampled: int, rounds: int) -> dict[str, Any]:
    random.seed(0)
    grid, fedavg = RemoteGrid(update, nodes, sampled), FedAvg(sampled / nodes, 0, sampled)
    _, ledger = serve(grid, fedavg, ADAPTIVE_BOTH, initial_model(update), rounds)
    return {
        "nodes": nodes,
        "nodes_seen": len({entry.node for entry in ledger}),
        "peak_memory": resident("VmHWM"),
        "downlinks": Counter(entry.downlink for entry in ledger).most_common(),
    }


def main(
    *,
    nodes: Sequence[int] = (100, 1000),
    sampled: int = 50,
    rounds: int = 12,
    millions: float = 0.25,
    cap_mb: float = 64,
    out: Path = RESULTS,
) -> None:
    require(2 <= sampled <= min(nodes), "--sampled must be from 2 to the least of --nodes.")
    os.environ["M22_SERVER_MB"] = str(cap_mb)
    with tempfile.TemporaryDirectory() as folder:
        write_update(update := Path(folder, "update.npz"), 1e6 * millions)
        fleets = [afresh(measure, update, count, sampled, rounds) for count in nodes]
    save(out / "server-fleet.json", sampled=sampled, rounds=rounds, cap_mb=cap_mb, fleets=fleets)
    print(fleet(out))


if __name__ == "__main__":
    command(main)
