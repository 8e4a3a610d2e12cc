"""A grid whose nodes run in another process, so that this one holds and times the server alone.

A node does not train. Its step is a stored update, shifted: half of its energy is common to the
round, and half is the node's own.
"""

import pickle
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Self

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from m22_flwr import m22_mod
from m22_flwr.arrays import Tensors
from m22_flwr.experiment.launch.local_grid import LocalGrid

#: A prime, so that no two nodes and rounds shift a tensor alike.
_SHIFT_A_NODE = 1009

_app = ClientApp(mods=[m22_mod])


class RemoteGrid(LocalGrid):
    """Of each batch, `distinct` messages reach their nodes. The others get copies of those replies.

    Leaving the `with` block ends the nodes' process.
    """

    def __init__(self, update: Path, nodes: int, distinct: int) -> None:
        super().__init__(ClientApp(), nodes)
        self._update, self._distinct = update, distinct
        self._process = ProcessPoolExecutor(1, get_context("spawn"))
        #: The CPU time spent on transport, which is not the server's.
        self.seconds = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.shutdown()

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        messages = sorted(messages, key=lambda each: each.metadata.dst_node_id)
        started = time.process_time()
        replies: list[Message] = []
        for place, message in enumerate(messages):
            twin = replies[place % self._distinct] if place >= self._distinct else None
            if twin is not None and twin.has_content():
                content = pickle.loads(pickle.dumps(twin.content))
                replies.append(Message(content, reply_to=message))
            else:
                work = self._process.submit(_answer, message, self._update, len(self.contexts))
                replies.append(work.result())
        self.seconds += time.process_time() - started
        return replies


def _answer(message: Message, update: Path, nodes: int) -> Message:
    [reply] = _nodes(update, nodes).send_and_receive([message])
    return reply


@cache
def _nodes(update: Path, nodes: int) -> LocalGrid:
    return LocalGrid(_app, nodes, {"update": str(update)})


@cache
def _load(path: str) -> Tensors:
    with np.load(path) as stored:
        return dict(stored)


@_app.train()
def _train(message: Message, context: Context) -> Message:
    update = _load(str(context.run_config["update"]))
    common_shift = int(str(message.content["config"]["server-round"]))
    own_shift = common_shift + _SHIFT_A_NODE * context.node_id
    trained = ArrayRecord()
    for name, array in message.content.array_records["arrays"].items():
        step = np.roll(update[name], common_shift) + np.roll(update[name], own_shift)
        trained[name] = Array(np.asarray(array.numpy() + step).astype(update[name].dtype))
    metrics = MetricRecord({"num-examples": 1})
    return Message(RecordDict({"arrays": trained, "metrics": metrics}), reply_to=message)
