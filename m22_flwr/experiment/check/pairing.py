"""A seed that fixes every draw from the global generators of `random`, NumPy and torch.

Each message of each node has a seed of its own, and the server's generators rest meanwhile. A
message that draws nothing leaves its seed to the next. So a second try, which only one run of a
pair may need, moves no later draw.
"""

import hashlib
import pickle
import random
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from flwr.app import Context, Message
from flwr.clientapp import ClientApp


def seed_all(*parts: int | str) -> None:
    """Seed the generators. torch is seeded only if the app has imported it."""
    seed = int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:4])
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)


@contextmanager
def generators_kept() -> Iterator[None]:
    """Undo all draws of the block."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        if torch := sys.modules.get("torch"):
            stack.enter_context(torch.random.fork_rng(range(torch.cuda.device_count())))
        yield


class SeededClientApp(ClientApp):
    """Runs `app`, and keeps the metrics of its replies for an app that has no strategy."""

    def __init__(self, app: ClientApp, seed: int) -> None:
        self._app, self._seed = app, seed
        #: How many seeds are used up, by node, type of message and group.
        self._used: Counter[tuple[int, str, str]] = Counter()
        #: The type and the metrics of each reply, until the caller takes them.
        self.reported: list[tuple[str, dict[str, Any]]] = []

    def __call__(self, message: Message, context: Context) -> Message:
        kind = message.metadata.message_type.partition(".")[0]
        key = context.node_id, kind, message.metadata.group_id
        with generators_kept():
            seed_all(self._seed, *key, self._used[key])
            before = _generators_state()
            try:
                reply = self._app(message, context)
            finally:
                self._used[key] += _generators_state() != before
        if reply.has_content():
            records = reply.content.metric_records.values()
            self.reported.append((kind, {k: v for record in records for k, v in record.items()}))
        return reply


def _generators_state() -> bytes:
    states: list[object] = [random.getstate(), np.random.get_state()]
    if torch := sys.modules.get("torch"):
        tensors = torch.get_rng_state(), *torch.cuda.get_rng_state_all()
        states += [tensor.numpy().tobytes() for tensor in tensors]
    return pickle.dumps(states)
