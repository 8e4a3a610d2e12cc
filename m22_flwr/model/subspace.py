"""An update folded into a random subspace that all nodes share.

Each row is multiplied by random signs and cut into `fold` pieces, which are summed. The way back
repeats the sum under the same signs, so each value returns with the others of its group as noise of
mean zero. Both maps are linear. So a weighted sum of replies lies in the subspace too, and goes
down to the nodes as cheaply as one reply came up. A row that did not move stays zero.

A tensor may also be folded *across* its rows, as one long row.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import placeholder
from m22_flwr.bitstream.noise import random_bytes, signs_in
from m22_flwr.codecs.tensors.measures import dot
from m22_flwr.store.lazy import Lazy, Read, Tensor, blocks, is_at_hand

# Shorter rows cannot be folded finely, so such a tensor counts as one row.
_LEAST_ROW = 64
# Random signs keep an update's energy, to within this factor, unless few values have most of it.
_MOST_BY_CHANCE = 1.25


class Slot(NamedTuple):
    """A tensor's subspace."""

    name: str
    fold: int
    key: int
    across: bool = False


def folded_shape(shape: tuple[int, ...], fold: int, across: bool = False) -> tuple[int, int]:
    size = math.prod(shape)
    has_rows = len(shape) > 1 and size >= _LEAST_ROW * shape[0] and not across
    rows, columns = (shape[0], size // shape[0]) if has_rows else (1, size)
    return rows, -(-columns // fold)


class Fold:
    """Takes an update block by block, and keeps its `energy` and the `sums` of its groups."""

    def __init__(self, shape: tuple[int, ...], slot: Slot) -> None:
        self.slot, self.energy = slot, 0.0
        self.sums = np.zeros(folded_shape(shape, slot.fold, slot.across), np.float32)
        self._columns = math.prod(shape) // len(self.sums)
        self._signs = _sign_bits(math.prod(shape), slot.key, slot.name)
        self._taken = 0

    @classmethod
    def of(cls, update: Tensor, slot: Slot) -> Self:
        fold = cls(update.shape, slot)
        for block in blocks(update):
            fold.add(block)
        return fold

    def add(self, block: Array) -> None:
        """Take the next values of the update."""
        start, self._taken = self._taken, self._taken + len(block)
        self.energy += dot(block, block)
        signed = signs_in(self._signs, start, self._taken)
        signed *= block
        for piece, group_sums in _pieces(signed, start, self._columns, self.sums):
            piece[:, 0] += group_sums  # So the order of a sum does not depend on the blocks.
            np.einsum("rpg->rg", piece, out=group_sums)

    def means(self) -> Array:
        """The short form whose unfolding has the least error."""
        return self.sums / _group_sizes(self._columns, self.sums.shape[1])

    def unbiased(self) -> Array:
        """The short form whose unfolding is as long, along the update, as the update itself.

        That is `sums`, for an update that is independent of its signs. But a node may be the server
        of other nodes, whose mean was unfolded under these very signs. Its sums are then `fold`
        times too large.
        """
        sums_energy = dot(self.sums, self.sums)
        is_by_chance = not sums_energy > _MOST_BY_CHANCE * self.energy
        return self.sums if is_by_chance else self.sums * (self.energy / sums_energy)


def unfolded(sums: Tensor, shape: tuple[int, ...], key: int, name: str) -> Tensor:
    """The update that `sums` stand for."""
    like = placeholder(shape, np.dtype(np.float32))

    def open_sums() -> Read:
        held, signs = np.asarray(sums), _sign_bits(like.size, key, name)

        def read(start: int, stop: int) -> Array:
            update = np.empty(stop - start, np.float32)
            for piece, group_sums in _pieces(update, start, like.size // len(held), held):
                piece[:] = group_sums[:, None]
            update *= signs_in(signs, start, stop)
            return update

        return read

    update = Lazy(like, open_sums)
    return np.asarray(update) if is_at_hand(like, sums) else update


def unfolded_energy(sums: Array, shape: tuple[int, ...]) -> float:
    """The energy of the update that `sums` stand for."""
    return dot(sums, sums * _group_sizes(math.prod(shape) // len(sums), sums.shape[1]))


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


def _group_sizes(columns: int, width: int) -> Array:
    return (columns // width + (np.arange(width) < columns % width)).astype(np.float32)


def _sign_bits(count: int, key: int, name: str) -> bytes:
    known = _drawn_under(key)
    if (name, count) not in known:
        known[name, count] = random_bytes(key, f"fold:{name}", -(-count // 8))
    return known[name, count]


@lru_cache(maxsize=1)
def _drawn_under(key: int) -> dict[tuple[str, int], bytes]:
    """The signs of the last key are kept, at a bit a value. A server needs them five times."""
    return {}
