"""One node and a real strategy, a round at a time."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg

from benchmarks.speed.common import RATE
from benchmarks.speed.node import Cost, handle
from benchmarks.speed.steps import stepped
from m22_flwr import Adaptive, Codec, M22MessageStrategy, M22Plus, m22_mod
from m22_flwr.experiment.launch.local_grid import LocalGrid

#: The round of first contact, and the one in which a node's memory starts.
WARM_UP_ROUNDS = 2


def initial_model(path: Path) -> ArrayRecord:
    """Random weights in the layout of an update, twenty times its size."""
    rng, model = np.random.default_rng(0), ArrayRecord()
    with np.load(path) as update:
        for name, step in update.items():
            if step.dtype.kind != "f":
                tensor = np.zeros_like(step)
            elif name.endswith("running_var"):
                tensor = 1 + np.abs(step).max() * (10 + rng.random(step.shape, np.float32))
            else:
                tensor = 20 * step.std() * rng.standard_normal(step.shape, np.float32)
            model[name] = Array(np.asarray(tensor, step.dtype))
    return model


def _inquiry_app() -> ClientApp:
    """Answers the server's first inquiry. The timed messages do not go through the grid."""
    app = ClientApp(mods=[m22_mod])
    app.train()(lambda message, context: handle(message, context, plain=True)[0])
    return app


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
        self._grid = LocalGrid(_inquiry_app(), 1, {"update": str(path)})
        [self._context] = self._grid.contexts.values()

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
        if (entry := self._strategy.ledger[-1]).status != "ok":
            raise RuntimeError(f"The reply of round {self._number} was not used: {entry.detail}")
        if self._number > 1 and entry.downlink != "change":
            raise RuntimeError(f"Round {self._number} went down as {entry.downlink!r}.")
        self._model = aggregate if aggregate and self._is_adaptive else self._moved()
        return cost

    def _moved(self) -> ArrayRecord:
        model = ArrayRecord()
        with np.load(self._path) as update:
            for name, array in self._model.items():
                model[name] = Array(stepped(array.numpy(), update[name], self._number))
        return model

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
