"""A grid whose nodes run in another process, so that this one holds and times the server alone.

A node does not train. It takes a made-up step.
"""

import json
import pickle
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Self

from flwr.app import Message, RecordDict
from flwr.clientapp import ClientApp

from benchmarks.speed import steps
from m22_flwr import m22_mod
from m22_flwr.bitstream.container import unpack
from m22_flwr.bitstream.varint import read_varint
from m22_flwr.experiment.launch.local_grid import LocalGrid
from m22_flwr.flower import wire

made_up_app = ClientApp(mods=[m22_mod])
made_up_app.train()(steps.train)


class RemoteGrid(LocalGrid):
    """Of each batch, `distinct` messages reach their nodes. The others get copies of those replies.

    Leaving the `with` block ends the nodes' process.
    """

    def __init__(self, update: Path, nodes: int, distinct: int, undoing: float = 0) -> None:
        super().__init__(made_up_app, nodes, {"update": str(update), "undoing": undoing})
        self._fleet, self._distinct = (update, nodes, undoing), distinct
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
                _retag(content, _tag(messages[place % self._distinct]) ^ _tag(message))
                replies.append(Message(content, reply_to=message))
            else:
                replies.append(self.answer(message))
        self.seconds += time.process_time() - started
        return replies

    def answer(self, message: Message) -> Message:
        return self._process.submit(_answer, message, *self._fleet).result()


def _tag(message: Message) -> int:
    """What binds a reply to this message. A plain message has none."""
    instructions = str(message.content["config"].get(wire.CONFIG_KEY, "{}"))
    return int(json.loads(instructions).get("tag", 0))


def _retag(reply: RecordDict, change: int) -> None:
    """Flip these bits of the payload's tag, with which its frame begins."""
    if not (change and (key := wire.key_of(reply, wire.PAYLOAD_STYPE))):
        return
    [array] = reply.array_records[key].values()
    container = unpack(array.data)
    frame, at = bytearray(container.frame), read_varint(container.frame, 0)[1]
    frame[at : at + 4] = (int.from_bytes(frame[at : at + 4]) ^ change).to_bytes(4)
    reply[key] = wire.payload_record(replace(container, frame=bytes(frame)).pack())


def _answer(message: Message, update: Path, nodes: int, undoing: float) -> Message:
    [reply] = _nodes(update, nodes, undoing).send_and_receive([message])
    return reply


@cache
def _nodes(update: Path, nodes: int, undoing: float) -> LocalGrid:
    return LocalGrid(made_up_app, nodes, {"update": str(update), "undoing": undoing})
