"""A grid that shows each reply to a function, as it came off the link."""

from collections.abc import Callable, Iterable
from typing import Any

from flwr.app import Message
from flwr.serverapp import Grid


class WatchedGrid:
    """Stands in for `grid`. Under an `M22Grid`, `watch` sees the payloads of all tries."""

    def __init__(self, grid: Grid, watch: Callable[[Message], None]) -> None:
        self._grid = grid
        self._watch = watch

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        """As the grid's own."""
        replies = list(self._grid.send_and_receive(messages, timeout=timeout))
        for reply in replies:
            self._watch(reply)
        return replies

    def __getattr__(self, name: str) -> Any:
        return getattr(self._grid, name)
