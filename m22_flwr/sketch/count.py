"""The count sketch of a tensor.

Each row is multiplied by random signs and cut into `ratio` pieces, which are summed. The way back
repeats each sum under the same signs. So a value returns with the others of its group as noise of
mean zero, and a row that did not move stays zero. Both maps are linear.

A tensor may also be sketched *across* its rows, as one long row.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import placeholder
from m22_flwr.bitstream.noise import random_bytes, signs_in
from m22_flwr.store.lazy import Lazy, Read, Tensor, blocks

# Shorter rows cannot be cut finely, so such a tensor counts as one row.
_LEAST_ROW = 64


@dataclass(frozen=True)
class Buckets:
    """Which values of the tensor `name` are summed, under the signs that `key` seeds."""

    name: str
    shape: tuple[int, ...]
    ratio: int
    key: int
    across: bool = False

    @property
    def sums_shape(self) -> tuple[int, int]:
        size = math.prod(self.shape)
        has_rows = len(self.shape) > 1 and size >= _LEAST_ROW * self.shape[0] and not self.across
        rows = self.shape[0] if has_rows else 1
        return rows, -(-size // rows // self.ratio)

    def sketch(self, update: Tensor) -> Array:
        """The sums of an update."""
        sums, start = np.zeros(self.sums_shape, np.float32), 0
        for block in blocks(update):
            self.add(sums, block, start)
            start += len(block)
        return sums

    def add(self, sums: Array, block: Array, start: int) -> None:
        """Add to `sums` the flat values of an update that begin at `start`."""
        signed = signs_in(self._sign_bits(), start, start + len(block))
        signed *= block
        for piece, group_sums in _pieces(signed, start, self._columns, sums):
            piece[:, 0] += group_sums  # So the order of a sum does not depend on the blocks.
            np.einsum("rpg->rg", piece, out=group_sums)

    def expand(self, sums: Tensor) -> Lazy:
        """The update that `sums` stand for. Each block that is read is a new array."""

        def open_sums() -> Read:
            held, signs = np.asarray(sums), self._sign_bits()

            def read(start: int, stop: int) -> Array:
                update = signs_in(signs, start, stop)
                for piece, group_sums in _pieces(update, start, self._columns, held):
                    piece *= group_sums[:, None]
                return update

            return read

        return Lazy(placeholder(self.shape, np.dtype(np.float32)), open_sums)

    @property
    def _columns(self) -> int:
        return math.prod(self.shape) // self.sums_shape[0]

    def _sign_bits(self) -> bytes:
        known, count = _drawn_under(self.key), math.prod(self.shape)
        if (self.name, count) not in known:
            known[self.name, count] = random_bytes(self.key, f"fold:{self.name}", -(-count // 8))
        return known[self.name, count]


def _pieces(block: Array, start: int, columns: int, sums: Array) -> Iterator[tuple[Array, Array]]:
    """Views of a flat `block` that begins at `start`, each with the sums of its values' groups.

    A view has the axes rows, pieces and groups. Its sums have the first and the last.
    """
    width = sums.shape[1]
    uncut = columns - columns % width
    while len(block):
        row, column = divmod(start, columns)
        if column == 0 and (rows := len(block) // columns):
            count, own = rows * columns, sums[row : row + rows]
            matrix = block[:count].reshape(rows, columns)
            yield matrix[:, :uncut].reshape(rows, -1, width), own
            if uncut < columns:
                yield matrix[:, None, uncut:], own[:, : columns - uncut]
        else:
            at, left = column % width, min(columns - column, len(block))
            length = min(width - at, left)
            count = left // width * width if length == width else length
            yield block[:count].reshape(1, -1, length), sums[None, row, at : at + length]
        block, start = block[count:], start + count


@lru_cache(maxsize=1)
def _drawn_under(key: int) -> dict[tuple[str, int], bytes]:
    """The signs of the last key are kept, at a bit a value. A server needs them three times."""
    return {}
