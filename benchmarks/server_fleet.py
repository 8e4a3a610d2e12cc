"""The server's peak memory in a small fleet and a large one, whose nodes return.

    python -m benchmarks.server_fleet [--nodes 100 1000] [--sampled 50] [--rounds 12] [--cap-mb 64]

FedAvg samples the same number of nodes in each round, with `Adaptive()` both ways. The server keeps
the versions that nodes hold, up to the cap. The nodes run in another process. Linux only.
"""

import argparse
import os
import random
import tempfile
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from flwr.serverapp.strategy import FedAvg

from benchmarks.scaling import write_update
from benchmarks.speed import common
from benchmarks.speed.federation import initial_model
from benchmarks.speed.node import forget_peak, resident
from benchmarks.speed.remote import RemoteGrid
from m22_flwr import Adaptive, M22MessageStrategy

_MB = 2**20


def serve(update: Path, nodes: int, options: argparse.Namespace) -> dict[str, Any]:
    """Run one fleet. This needs a process of its own."""
    common.quiet()
    random.seed(0)
    os.environ["M22_SERVER_MB"] = str(options.cap_mb)
    model = initial_model(update)
    with RemoteGrid(update, nodes, distinct=options.sampled) as grid:
        before = forget_peak()
        fedavg = FedAvg(
            fraction_train=options.sampled / nodes,
            fraction_evaluate=0,
            min_train_nodes=options.sampled,
        )
        strategy = M22MessageStrategy(fedavg, codec=Adaptive(), downlink=Adaptive())
        strategy.start(grid, model, options.rounds)
    if unused := [entry for entry in strategy.ledger if not entry.used]:
        raise RuntimeError(f"A reply was not used: {unused[0]}")
    return {
        "nodes": nodes,
        "nodes_seen": len({entry.node for entry in strategy.ledger}),
        "model_bytes": model.count_bytes(),
        "memory_before": before,
        "peak_memory": resident("VmHWM"),
        "downlinks": Counter(entry.downlink for entry in strategy.ledger).most_common(),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nodes", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--sampled", type=int, default=50, help="how many train in a round")
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--millions", type=float, default=0.25, help="of made-up values")
    parser.add_argument("--cap-mb", type=float, default=64, help="the server's M22_SERVER_MB")
    parser.add_argument("--out", type=Path, default=common.RESULTS)
    options = parser.parse_args(argv)
    if not 2 <= options.sampled <= min(options.nodes) or options.rounds < 1:
        parser.error("--sampled must be from 2 to the least of --nodes, and --rounds 1 or more")
    common.use_threads(1)
    common.print_header("Nodes", "Seen", "Peak memory, MB", "Of that, the run's")
    fleets = []
    with tempfile.TemporaryDirectory() as folder:
        write_update(update := Path(folder, "update.npz"), 1e6 * options.millions)
        for nodes in options.nodes:
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                fleet = process.submit(serve, update, nodes, options).result()
            fleets.append(fleet)
            growth = fleet["peak_memory"] - fleet["memory_before"]
            sizes = fleet["peak_memory"], growth
            common.print_row(nodes, fleet["nodes_seen"], *(f"{size / _MB:.1f}" for size in sizes))
    common.save(
        options.out / "server-fleet.json",
        sampled=options.sampled,
        rounds=options.rounds,
        cap_mb=options.cap_mb,
        fleets=fleets,
    )


if __name__ == "__main__":
    main()
