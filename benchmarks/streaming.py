"""What a large model costs its nodes and its server, in CPU time and memory, with `Adaptive()`.

Two nodes with no base take made-up steps, which get sketched. With `--white` the steps are white
noise and training undoes some of an error, so the model is rounded instead. Each message is handled
by a new process, as on a SuperNode. Training, transport and imports are off the clock.
"""

import tempfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flwr.app import Message
from flwr.serverapp.strategy import FedAvg

from benchmarks.common import command, require, save
from benchmarks.publish.speed import RESULTS, streaming
from benchmarks.speed.federation import in_new_process
from benchmarks.speed.node import Cost, forget_peak, resident
from benchmarks.speed.remote import RemoteGrid
from benchmarks.speed.server import afresh, bytes_a_node, serve
from benchmarks.speed.steps import WHITE_UNDOING, initial_model, write_update
from benchmarks.tasks.methods import ADAPTIVE_BOTH, PLAIN

_NODES = 2


class _SuperNodes(RemoteGrid):
    """Keeps what each message cost the first node, by round."""

    def __init__(self, update: Path, undoing: float, *, plain: bool) -> None:
        super().__init__(update, _NODES, _NODES, undoing)
        self._folder, self._plain = update.parent, plain
        self.costs: dict[object, list[Cost]] = defaultdict(list)

    def answer(self, message: Message) -> Message:
        node = message.metadata.dst_node_id
        reply, self.contexts[node], cost = in_new_process(
            self._folder, message, self.contexts[node], plain=self._plain, is_warm=True
        )
        if node == min(self.contexts):
            self.costs[message.content["config"]["server-round"]].append(cost)
        return reply


def measure(update: Path, method: str, rounds: int, undoing: float) -> dict[str, Any]:
    before, grid = forget_peak(), _SuperNodes(update, undoing, plain=method == PLAIN)
    seconds, ledger = serve(
        grid, FedAvg(fraction_evaluate=0), method, initial_model(update), rounds
    )
    return {
        "server_seconds": seconds,
        "server_peak": resident("VmHWM") - before,
        "node_seconds": [round(sum(c.cpu for c in costs), 3) for costs in grid.costs.values()],
        "node_peak": max(cost.memory for costs in grid.costs.values() for cost in costs),
        "ways": [entry.downlink for entry in ledger[::_NODES]],
        **bytes_a_node(ledger, _NODES),
    }


def main(
    *,
    millions: Sequence[float] = (12, 120),
    rounds: int = 5,
    white: bool = False,
    out: Path = RESULTS,
) -> None:
    require(rounds > 1, "It takes 2 rounds or more.")
    for size in millions:
        with tempfile.TemporaryDirectory() as folder:
            values = write_update(path := Path(folder, "update.npz"), 1e6 * size, is_white=white)
            lengths = {PLAIN: 2, ADAPTIVE_BOTH: rounds}  # Plain rounds are alike from the second.
            found = {
                m: afresh(measure, path, m, n, white * WHITE_UNDOING) for m, n in lengths.items()
            }
        name = f"streaming-{size:g}m{'-white' * white}.json"
        save(out / name, values=values, white=white, methods=found)
    print(streaming(out))


if __name__ == "__main__":
    command(main)
