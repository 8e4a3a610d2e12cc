"""A node's model for the strategy: in memory, on disk in a large round, or not made yet."""

from collections.abc import Callable

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import placeholder
from m22_flwr.planner.promise import Promise
from m22_flwr.store.spill import Spill, Spilled

#: A round whose replies would take more memory than this keeps them on disk.
MOST_HELD_BYTES = 512 * 2**20


class Restored:
    """A reply that has passed its checks. It is decoded again only if the sum alone has it."""

    def __init__(
        self,
        layout: Tensors,
        decode: Callable[[], Tensors],
        spill: Spill | None,
        promise: Promise | None,
    ) -> None:
        self.layout = {name: placeholder(t.shape, t.dtype) for name, t in layout.items()}
        self.held: Tensors | None = None
        #: If the round's sum has it: the tensors that the sum leaves to the strategy.
        self.rest: Tensors | None = None
        self.was_read = False
        self._decode, self._spill, self._promise = decode, spill, promise
        self._stored: dict[str, Spilled] | None = None

    def keep(self, model: Tensors) -> None:
        if self._promise:
            self._promise.receive(model)
        self._stored = self._spill.put(model) if self._spill else None
        self.held = None if self._stored else model

    def tensor(self, name: str) -> Array:
        """One tensor. It must not be changed."""
        self.was_read = True
        if self.held is None and self._stored is None:
            self.keep(self._decode())
        if self._stored is not None:
            try:
                return self._stored[name].read()
            except OSError:
                self._stored, self.held = None, self._decode()
        assert self.held is not None
        return self.held[name]
