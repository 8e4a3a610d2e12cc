"""An update folded into a random subspace that all nodes share.

Each row is multiplied by random signs and cut into `fold` pieces, which are summed. The way back
repeats the sum under the same signs, so each value returns with the others of its group as noise of
mean zero. Both maps are linear. So a weighted sum of replies lies in the subspace too, and goes
down to the nodes as cheaply as one reply came up. A row that did not move stays zero.
"""

import math

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.noise import random_signs
from m22_flwr.codecs.tensors.measures import dot

# Shorter rows cannot be folded finely, so such a tensor counts as one row.
_LEAST_ROW = 64


def folded_shape(shape: tuple[int, ...], fold: int) -> tuple[int, int]:
    rows, columns = _sides(shape)
    return rows, -(-columns // fold)


def folded(update: Array, fold: int, key: int, name: str, *, mean: bool) -> Array:
    """The sum of each group, whose unfolding is unbiased, or the `mean`, which has least error."""
    signed = _signs(update.shape, key, name)
    signed *= update.reshape(signed.shape)
    width = folded_shape(update.shape, fold)[1]
    sums = signed[:, :width].copy()
    for start in range(width, signed.shape[1], width):
        piece = signed[:, start : start + width]
        sums[:, : piece.shape[1]] += piece
    if mean:
        sums /= _group_sizes(signed.shape[1], width)
    return sums


def unfolded(sums: Array, shape: tuple[int, ...], key: int, name: str) -> Array:
    update, width = _signs(shape, key, name), sums.shape[1]
    for start in range(0, update.shape[1], width):
        piece = update[:, start : start + width]
        piece *= sums[:, : piece.shape[1]]
    return update.reshape(shape)


def energy_inside(update: Array, fold: int, key: int, name: str) -> float:
    """The energy of the part of `update` that lies in the subspace."""
    sums = folded(update, fold, key, name, mean=False)
    return dot(sums, sums / _group_sizes(_sides(update.shape)[1], sums.shape[1]))


def _group_sizes(columns: int, width: int) -> Array:
    return (columns // width + (np.arange(width) < columns % width)).astype(np.float32)


def _sides(shape: tuple[int, ...]) -> tuple[int, int]:
    size = math.prod(shape)
    return (
        (shape[0], size // shape[0])
        if len(shape) > 1 and size >= _LEAST_ROW * shape[0]
        else (1, size)
    )


def _signs(shape: tuple[int, ...], key: int, name: str) -> Array:
    return random_signs(key, f"fold:{name}", math.prod(shape)).reshape(_sides(shape))
