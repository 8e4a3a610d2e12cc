"""One node and a real strategy, a round at a time."""

import pickle
import subprocess
import sys
from pathlib import Path

from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.serverapp.strategy import FedAvg

from benchmarks.common import require
from benchmarks.speed.contenders import RATE
from benchmarks.speed.node import Cost, handle
from benchmarks.speed.remote import made_up_app
from benchmarks.speed.steps import initial_model, stepped
from m22_flwr import Adaptive, Codec, M22MessageStrategy, M22Plus, Unbiased
from m22_flwr.experiment.launch.local_grid import LocalGrid

UPLINKS: dict[str, Codec] = {"Unbiased": Unbiased(rate=RATE), "M22Plus": M22Plus(rate=RATE)}


class Federation:
    """Under a fixed `uplink`, changes go down at 0.3 bits, and the model moves by the true step.

    So it does in a large federation. The average of a single noisy reply would have no structure,
    and be too easy to decode. `Adaptive` takes both ways, and its model follows the replies.
    """

    def __init__(self, path: Path, uplink: Codec | Adaptive) -> None:
        self._is_adaptive = isinstance(uplink, Adaptive)
        downlink = uplink if self._is_adaptive else M22Plus(rate=RATE)
        self._path, self._model, self._number = path, initial_model(path), 0
        fedavg = FedAvg(fraction_evaluate=0, min_train_nodes=1, min_available_nodes=1)
        self._strategy = M22MessageStrategy(fedavg, codec=uplink, downlink=downlink)
        # The grid answers the server's first inquiry. The timed messages do not go through it.
        self._grid = LocalGrid(made_up_app, 1, {"update": str(path)})
        [self._context] = self._grid.contexts.values()
        for _ in range(2):  # First contact, and the start of any residual.
            self.round()

    def round(self, folder: Path | None = None) -> Cost:
        """What the next round costs the node. With a `folder` to work in, it is a new process."""
        self._number += 1
        arguments = self._number, self._model, ConfigRecord(), self._grid
        [message] = self._strategy.configure_train(*arguments)
        if folder:
            reply, self._context, cost = in_new_process(folder, message, self._context)
        else:
            reply, cost = handle(message, self._context)
        aggregate, _ = self._strategy.aggregate_train(self._number, [reply])
        entry = self._strategy.ledger[-1]
        is_steady = entry.used and (self._number == 1 or entry.downlink == "change")
        require(is_steady, f"This is no steady round: {entry}")
        moved = aggregate if self._is_adaptive else None
        self._model = moved or stepped(self._model, self._path, self._number)
        return cost

    def plain_memory(self, folder: Path) -> int:
        """The growth of a new process that handles the same round without M22."""
        content = RecordDict({"arrays": self._model, "config": ConfigRecord({"server-round": 1})})
        message = Message(content, self._context.node_id, "train")
        context = Context(1, 1, {}, RecordDict(), self._context.run_config)
        return in_new_process(folder, message, context, plain=True)[2].memory


def in_new_process(
    folder: Path, message: Message, context: Context, *, plain: bool = False, is_warm: bool = False
) -> tuple[Message, Context, Cost]:
    """`handle` as a SuperNode calls it. Returns the node's next context too.

    If it `is_warm`, the library is imported before the clock starts. Its memory counts either way.
    """
    path = folder / "message.pickle"
    with path.open("wb") as out:
        pickle.dump((message, context, plain, is_warm), out)
    subprocess.run([sys.executable, "-m", "benchmarks.speed.node", str(path)], check=True)
    with path.open("rb") as file:
        reply, context, *cost = pickle.load(file)
    return reply, context, Cost(*cost)
