"""A node's model for the strategy: in memory, on disk in a large round, or not made yet."""

from collections.abc import Callable

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import placeholder
from m22_flwr.store.scratch import Scratch, Stored

#: A round whose replies would take more memory than this keeps them on disk.
MOST_HELD_BYTES = 512 * 2**20


class Restored:
    """A reply that has passed its checks. It is decoded again only if the sum alone has it."""

    def __init__(
        self, layout: Tensors, decode: Callable[[], Tensors], scratch: Scratch | None
    ) -> None:
        self.layout = {name: placeholder(t.shape, t.dtype) for name, t in layout.items()}
        self.held: Tensors | None = None
        #: If the round's sum has it: the tensors that the sum leaves to the strategy.
        self.rest: Tensors | None = None
        self.was_read = False
        self._decode, self._scratch = decode, scratch
        self._stored: Stored | None = None

    def keep(self, model: Tensors) -> None:
        self._stored = self._scratch.put(model) if self._scratch else None
        self.held = None if self._stored else model

    def tensor(self, name: str) -> Array:
        """One tensor. It must not be changed."""
        self.was_read = True
        if self.held is None and self._stored is None:
            self.keep(self._decode())
        if self._stored is not None:
            try:
                return self._stored.tensor(name)
            except (OSError, ValueError):  # Something has cleaned the temporary folder.
                self._stored, self.held = None, self._decode()
        assert self.held is not None
        return self.held[name]
