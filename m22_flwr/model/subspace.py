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
from m22_flwr.codecs.tensors.measures import energy

# Shorter rows cannot be folded finely, so such a tensor counts as one row.
_LEAST_ROW = 64


def folded_shape(shape: tuple[int, ...], fold: int) -> tuple[int, int]:
    rows, columns = _sides(shape)
    return rows, -(-columns // fold)


def folded(update: Array, fold: int, key: int, name: str, *, mean: bool) -> Array:
    """The sum of each group, whose unfolding is unbiased, or the `mean`, which has least error."""
    signed = _signs(update.shape, key, name)
    signed *= update.reshape(signed.shape)
    sums = np.zeros(folded_shape(update.shape, fold), np.float32)
    width, counts = sums.shape[1], np.zeros(sums.shape[1], np.float32)
    for start in range(0, signed.shape[1], width):
        piece = signed[:, start : start + width]
        sums[:, : piece.shape[1]] += piece
        counts[: piece.shape[1]] += 1
    return sums / counts if mean else sums


def unfolded(sums: Array, shape: tuple[int, ...], key: int, name: str) -> Array:
    update, width = _signs(shape, key, name), sums.shape[1]
    for start in range(0, update.shape[1], width):
        piece = update[:, start : start + width]
        piece *= sums[:, : piece.shape[1]]
    return update.reshape(shape)


def energy_inside(update: Array, fold: int, key: int, name: str) -> float:
    """The energy of the part of `update` that lies in the subspace."""
    return energy(unfolded(folded(update, fold, key, name, mean=True), update.shape, key, name))


def _sides(shape: tuple[int, ...]) -> tuple[int, int]:
    size = math.prod(shape)
    return (
        (shape[0], size // shape[0])
        if len(shape) > 1 and size >= _LEAST_ROW * shape[0]
        else (1, size)
    )


def _signs(shape: tuple[int, ...], key: int, name: str) -> Array:
    return random_signs(key, f"fold:{name}", math.prod(shape)).reshape(_sides(shape))
