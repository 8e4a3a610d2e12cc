"""A grid that compresses what passes through it."""

import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from flwr.app import Error, Message
from flwr.serverapp import Grid

from m22_flwr.codecs.tensors.rules import TensorRate
from m22_flwr.errors import SettingsError
from m22_flwr.exchange.server.table import TRAIN, Answer, Transfer
from m22_flwr.feedback import FeedbackSettings, MemoryPlacement
from m22_flwr.flower.server import introspection, link
from m22_flwr.flower.server.messages import Messages
from m22_flwr.flower.versions import ErrorCode
from m22_flwr.planner.planner import CodecChoice
from m22_flwr.store.base import GivenBase

# Seconds between two looks for replies: at first, and at most. Flower's own grids wait 0.1 or 3.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 3.0
# The pauses grow by this factor, and so stay near a tenth of the time that has passed.
_PAUSE_GROWTH = 1.1


def is_grid(thing: object) -> bool:
    return hasattr(thing, "send_and_receive") or hasattr(thing, "push_messages")


@Grid.register
class M22Grid(link.Accountable):
    """Stands in for `grid` in an app that has no strategy, and compresses both directions.

    Your code sends and gets ordinary messages. Replies to messages of the type "train" are taken
    for trained models or updates, and compressed by `codec`. In other replies, what resembles the
    message's own arrays is kept nearly exact, and the rest is exact.

    Args:
        grid: The grid that Flower gave the `ServerApp`.
        codec: As for `M22MessageStrategy`. If your code only averages the replies, pass
            `Adaptive(weighted_sum=True)`.
        downlink: As for `M22MessageStrategy`, and so are the following.
        tensor_rates: Tensors that travel exactly, or at a rate of their own.
        memory: The weight of error feedback, from 0 to 1.
        memory_placement: `"update"` or `"model"`.
        memory_gain: From 0 to 1, how far a step is lengthened to make up for a late residual.
        base: The pretrained arrays that nodes hold as their base.

    Raises:
        SettingsError: If a setting is out of range, or `grid` is none.

    Examples:
        >>> from m22_flwr import M22Grid
        >>> def main(grid, context):
        ...     grid = M22Grid(grid)
    """

    def __init__(
        self,
        grid: Grid,
        *,
        codec: CodecChoice | None = None,
        downlink: CodecChoice | None = None,
        tensor_rates: Mapping[str, TensorRate] | None = None,
        memory: float | None = None,
        memory_placement: MemoryPlacement = "update",
        memory_gain: float | None = None,
        base: GivenBase | None = None,
    ) -> None:
        feedback = FeedbackSettings(memory, memory_placement, memory_gain)
        self._join(
            grid, Messages(link.make_exchange(codec, downlink, feedback, tensor_rates, base))
        )

    @classmethod
    def _around(cls, grid: Grid, messages: Messages) -> Self:
        """One that works for a strategy's own exchange."""
        made = cls.__new__(cls)
        made._join(grid, messages)
        return made

    def _join(self, grid: Grid, messages: Messages) -> None:
        if isinstance(grid, M22Grid):
            raise SettingsError("This grid compresses already. Use M22Grid or a strategy, once.")
        if not is_grid(grid):
            raise SettingsError(f"M22Grid wraps the grid of a ServerApp, not {grid!r}.")
        self._grid, self._messages, self._exchange = grid, messages, messages.exchange
        #: For each id that `push_messages` gave out: its transfer.
        self._pushed: dict[str, Transfer] = {}
        #: An error for each message that the SuperLink did not take, until it is pulled.
        self._bounced: list[Message] = []

    def send_and_receive(
        self, messages: Iterable[Message], timeout: float | None = None
    ) -> list[Message]:
        """As the grid's own. The `timeout` covers second tries too."""
        transfers = self._messages.open(messages, self._grid, timeout)
        if not transfers:
            replies = self._settled(self._grid.send_and_receive([], timeout=timeout), waits=True)
        elif introspection.only_pushes_and_pulls(self._grid):
            replies = self._poll(transfers)
        else:
            replies = list(map(Messages.reply, self._exchange.run(transfers, self._send)))
        if any(transfer.kind == TRAIN for transfer in transfers):
            self._exchange.close(self._messages.round)
        return replies

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        """As the grid's own."""
        transfers = self._messages.open(messages, self._grid, None)
        ids = self._push(transfers)
        self._pushed = self._waiting() | dict(zip(ids, transfers, strict=False))
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        """As the grid's own. A node that needs a second try is sent it, and its reply awaited."""
        keys, self._pushed = list(message_ids), self._waiting()
        transfers = [self._pushed[key] for key in keys if key in self._pushed]
        replies = self._pull(transfers, [key for key in keys if key not in self._pushed])
        is_open = any(each.kind == TRAIN and not each.is_listed for each in self._exchange.table)
        if replies and not is_open:
            self._exchange.close(self._messages.round)
        return replies

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_grid":
            raise AttributeError(name)
        return getattr(self._grid, name)

    def _waiting(self) -> dict[str, Transfer]:
        return {key: each for key, each in self._pushed.items() if each in self._exchange.table}

    def _poll(self, transfers: list[Transfer]) -> list[Message]:
        """Push and pull in the grid's stead, so that a second try leaves at once."""
        table, replies = self._exchange.table, []
        pause = _FIRST_PAUSE
        longest = getattr(self._grid, "pull_interval", _LONGEST_PAUSE)
        if not self._push(transfers):  # As when the run has been stopped.
            return []
        while True:
            replies += self._pull(transfers, [])
            transfers = [each for each in transfers if each in table]
            if not transfers or (left := table.time_left(transfers)) == 0:
                return [*replies, *map(Messages.reply, self._exchange.give_up(transfers))]
            time.sleep(min(pause, left or pause))
            pause = min(_PAUSE_GROWTH * pause, longest)

    def _pull(self, transfers: Sequence[Transfer], others: list[str]) -> list[Message]:
        """The replies that are there. Second tries that this sends are looked for once."""
        replies: list[Message] = []
        asked: set[str] = set()
        while True:
            waiting = (each for each in transfers if each in self._exchange.table)
            ids = [each.tries[-1].message_id() for each in waiting] + others
            ids = [key for key in ids if key and key not in asked]
            if not (ids or self._bounced):
                return replies
            asked.update(ids)
            found, self._bounced = self._bounced, []
            found += self._grid.pull_messages(ids) if ids else ()
            replies += self._settled(found, waits=False)

    def _settled(self, replies: Iterable[Message], *, waits: bool) -> list[Message]:
        answers = list(map(self._messages.answer, replies))
        send = self._send if waits else self._send_without_waiting
        return list(map(Messages.reply, self._exchange.settle(answers, send, waits=waits)))

    def _outgoing(self, transfers: Sequence[Transfer]) -> list[Message]:
        return [Messages.message(each, as_original=len(each.tries) == 1) for each in transfers]

    def _push(self, transfers: Sequence[Transfer]) -> list[str]:
        messages = self._outgoing(transfers)
        ids = list(self._grid.push_messages(messages))
        if len(ids) != len(transfers):
            return ids
        for transfer, message, key in zip(transfers, messages, ids, strict=True):
            transfer.tries[-1].message_id = key.__str__
            if not key:  # The SuperLink stores no message for a node that has just left.
                vars(message.metadata)["_message_id"] = key  # It has no setter.
                error = Error(ErrorCode.NODE_UNAVAILABLE, "The node has left.")
                self._bounced.append(Message(error, reply_to=message))
        return ids

    def _send(self, transfers: Sequence[Transfer], seconds: float | None) -> list[Answer]:
        replies = self._grid.send_and_receive(self._outgoing(transfers), timeout=seconds)
        return list(map(self._messages.answer, replies))

    def _send_without_waiting(self, transfers: Sequence[Transfer], _: float | None) -> list[Answer]:
        self._push(transfers)
        return []
