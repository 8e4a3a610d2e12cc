"""An update folded into a random subspace that all nodes share.

Each row is multiplied by random signs and cut into `fold` pieces, which are summed. The way back
repeats the sum under the same signs, so each value returns with the others of its group as noise of
mean zero. Both maps are linear. So a weighted sum of replies lies in the subspace too, and goes
down to the nodes as cheaply as one reply came up. A row that did not move stays zero.

A tensor may also be folded *across* its rows, as one long row.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import placeholder
from m22_flwr.bitstream.noise import random_bytes, signs_in
from m22_flwr.codecs.tensors.measures import dot
from m22_flwr.store.lazy import Lazy, Read, Tensor, is_at_hand, reader, spans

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


def folded(update: Tensor, slot: Slot, *, mean: bool) -> Array:
    """The sum of each group, whose unfolding is unbiased, or the `mean`, which has least error."""
    sums = np.zeros(folded_shape(update.shape, slot.fold, slot.across), np.float32)
    columns = update.size // len(sums)
    read, signs = reader(update), _sign_bits(update.size, slot.key, slot.name)
    for start, stop in spans(update.size):
        signed = signs_in(signs, start, stop)
        signed *= read(start, stop)
        for piece, group_sums in _pieces(signed, start, columns, sums):
            piece[:, 0] += group_sums  # So the order of a sum does not depend on the blocks.
            piece.sum(axis=1, out=group_sums)
    if mean:
        sums /= _group_sizes(columns, sums.shape[1])
    return sums


def slope_correction(sums: Array, update_energy: float) -> float:
    """The factor on an update's `sums` that makes their unfolding as long, along it, as itself.

    That is 1 for an update that is independent of its signs. But a node may be the server of other
    nodes, whose mean was unfolded under these very signs. Its sums are then `fold` times too large.
    """
    sums_energy = dot(sums, sums)
    return update_energy / sums_energy if sums_energy > _MOST_BY_CHANCE * update_energy else 1.0


def unfolded(sums: Tensor, shape: tuple[int, ...], key: int, name: str) -> Tensor:
    """The update that `sums` stand for."""
    like = placeholder(shape, np.dtype(np.float32))

    def open_sums() -> Read:
        held, signs = np.asarray(sums), _sign_bits(like.size, key, name)

        def read(start: int, stop: int) -> Array:
            update = signs_in(signs, start, stop)
            for piece, group_sums in _pieces(update, start, like.size // len(held), held):
                piece *= group_sums[:, None]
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
    return random_bytes(key, f"fold:{name}", -(-count // 8))
