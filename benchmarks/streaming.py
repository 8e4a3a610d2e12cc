"""What a large model costs its nodes and its server, in CPU time and memory, with `Adaptive()`.

    python -m benchmarks.streaming [--millions 12 120] [--rounds 5] [--white]

Two nodes with no base take made-up steps, which get sketched. With `--white` the steps are white
noise and training undoes some of an error, so the model is rounded instead.

Each message is handled by a new process, as on a SuperNode. Training, transport and imports are off
the clock, and the rest is CPU time on one thread. Linux only.
"""

import argparse
import math
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, Message
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg

from benchmarks.publish.speed import streaming_table
from benchmarks.scaling import write_update
from benchmarks.speed import common
from benchmarks.speed.federation import in_new_process, initial_model
from benchmarks.speed.node import Cost, forget_peak, resident
from benchmarks.speed.steps import WHITE_UNDOING
from benchmarks.tasks.methods import ADAPTIVE_BOTH, PLAIN, wrap
from m22_flwr.experiment.launch.local_grid import LocalGrid

_NODES = 2
#: A plain round is like any other from the second on.
_PLAIN_ROUNDS = 2


class _SuperNodes(LocalGrid):
    """Keeps what each message cost the first node, by round."""

    def __init__(self, update: Path, undoing: float, *, plain: bool) -> None:
        super().__init__(ClientApp(), _NODES, {"update": str(update), "undoing": undoing})
        self._folder, self._plain = update.parent, plain
        self.costs: dict[int, list[Cost]] = defaultdict(list)
        #: The CPU time spent on transport, which is not the server's.
        self.seconds = 0.0

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        started, replies = time.process_time(), []
        for message in messages:
            node = message.metadata.dst_node_id
            reply, self.contexts[node], cost = in_new_process(
                self._folder, message, self.contexts[node], plain=self._plain, is_warm=True
            )
            if node == min(self.contexts):
                self.costs[int(str(message.content["config"]["server-round"]))].append(cost)
            replies.append(reply)
        self.seconds += time.process_time() - started
        return replies


def serve(update: Path, method: str, rounds: int, undoing: float) -> dict[str, Any]:
    """Each round's CPU time and the peak memory, of the server and of a node."""
    common.quiet()
    before = forget_peak()
    model, clock = initial_model(update), []
    grid = _SuperNodes(update, undoing, plain=method == PLAIN)

    def read_clock(number: int, arrays: ArrayRecord) -> None:
        clock.append(time.process_time() - grid.seconds)

    strategy = wrap(FedAvg(fraction_evaluate=0), method)
    strategy.start(grid, model, rounds, evaluate_fn=read_clock)
    ledger = getattr(strategy, "ledger", [])
    if unused := [entry for entry in ledger if not entry.used]:
        raise RuntimeError(f"A reply was not used: {unused[0]}")
    return {
        "server_seconds": [round(end - start, 3) for start, end in pairwise(clock)],
        "server_peak": resident("VmHWM") - before,
        "node_seconds": [round(sum(c.cpu for c in costs), 3) for costs in grid.costs.values()],
        "node_peak": max(cost.memory for costs in grid.costs.values() for cost in costs),
        "ways": [entry.downlink for entry in ledger[::_NODES]],
        "bytes_up_a_node": [entry.payload_bytes for entry in ledger[::_NODES]],
        "bytes_down_a_node": [entry.downlink_bytes for entry in ledger[::_NODES]],
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--millions", nargs="+", type=float, default=[12, 120])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--white", action="store_true", help="updates that are not sketched")
    parser.add_argument("--out", type=Path, default=common.RESULTS)
    options = parser.parse_args(argv)
    if options.rounds < 2 or not all(0.1 <= size < math.inf for size in options.millions):
        parser.error("it takes 2 rounds or more, and --millions of at least 0.1")
    common.use_threads(1)
    undoing, suffix = (WHITE_UNDOING, "-white") if options.white else (0, "")
    for millions in options.millions:
        methods = {}
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "update.npz")
            values = write_update(path, 1e6 * millions, is_white=options.white)
            for method, rounds in ((PLAIN, _PLAIN_ROUNDS), (ADAPTIVE_BOTH, options.rounds)):
                # A new process holds no memory that the other method has freed.
                with ProcessPoolExecutor(1, get_context("spawn")) as process:
                    methods[method] = process.submit(serve, path, method, rounds, undoing).result()
        out = options.out / f"streaming-{millions:g}m{suffix}.json"
        common.save(out, values=values, white=options.white, methods=methods)
        common.print_last_bits(methods[ADAPTIVE_BOTH], values)
    print(streaming_table(options.out))


if __name__ == "__main__":
    main()
