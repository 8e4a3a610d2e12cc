"""Three measurements that tell whether noise does harm. None costs more than four bytes.

concentration  whether an update has strong directions. Noise is spread evenly over all, so it
               misses the few that matter. An update that is white has no such shelter
undoing        whether a node's training is spent on the error of the model that it was sent
nonlinearity   whether the server does more with the replies than to add them up
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from m22_flwr.arrays import Array, Layout
from m22_flwr.bitstream.layout import is_float
from m22_flwr.codecs.tensors.measures import dot, energy, weighted_median
from m22_flwr.planner.constants import WHITE
from m22_flwr.store.lazy import Stream, Tensor, reader

# A corner of this side stands for a matrix. Its concentration is then at most 64.
_CORNER_SIDE = 256
_LEAST_SIDE = 8
_MOST_READ = 1 << 19
_MOST_MATRICES = 8
_POWER_STEPS = 12


def largest(model: Layout, count: int) -> list[str]:
    """The names of so many floating-point tensors, the largest first."""
    floats = [name for name, tensor in model.items() if is_float(tensor.dtype) and tensor.size]
    return sorted(floats, key=lambda name: (-model[name].size, name))[:count]


def head(tensor: Tensor, count: int) -> Array:
    """The first values of a tensor, which a stream gives without making the rest."""
    return reader(tensor)(0, min(count, tensor.size))


def concentration(updates: Stream) -> float | None:
    """The energy of the top singular direction, over that of white noise of the same shape.

    It is the median over the largest matrices, and None if none has moved. Each counts by the
    values that have moved: an embedding is large, and the few rows that move in it are white.
    """
    matrices = {name: update for name, update in updates.items() if update.ndim > 1}
    found = []
    for name in largest(matrices, _MOST_MATRICES):
        corner, moved_share = _corner(matrices[name])
        if min(corner.shape) >= _LEAST_SIDE:
            of_white = (math.sqrt(corner.shape[0]) + math.sqrt(corner.shape[1])) ** 2 / corner.size
            found.append((_top_share(corner) / of_white, round(moved_share * matrices[name].size)))
    return weighted_median(found) if found else None


def looks_trained(model: Stream) -> bool:
    """Weights that were drawn at random are white, as those of a new adapter are."""
    return (concentration(model) or 0) > WHITE


def _corner(matrix: Tensor) -> tuple[Array, float]:
    """Some of the first rows that have moved, in columns that have, and the share of such rows."""
    columns = matrix.size // len(matrix)
    rows = head(matrix, _MOST_READ // columns * columns).reshape(-1, columns)
    rows = rows[:, :: -(-columns // _CORNER_SIDE)]
    has_moved = np.isfinite(rows).all(axis=1) & rows.any(axis=1)
    rows = rows[has_moved][:_CORNER_SIDE]
    return rows[:, rows.any(axis=0)].astype(np.float64), has_moved.sum() / max(has_moved.size, 1)


def _top_share(matrix: Array) -> float:
    """The top singular direction's share of the energy, by power iteration."""
    matrix = matrix / np.abs(matrix).max()
    matrix /= math.sqrt(energy(matrix))
    direction = matrix[np.square(matrix).sum(axis=1).argmax()]
    for _ in range(_POWER_STEPS):
        direction = (matrix @ direction) @ matrix
        direction /= math.sqrt(energy(direction))
    return energy(matrix @ direction)


@dataclass(frozen=True)
class Undoing:
    """Sums over a part of one reply: u is the node's update, and e the error of its model."""

    #: −⟨u, e⟩.
    against: float
    #: The variance that chance and the reply's noise give it.
    variance: float
    #: ⟨u, u⟩.
    update_energy: float


def undoing(decoded: Stream, error: Mapping[str, Array], noise: float, fold: int) -> Undoing:
    """From a reply of this `noise` and `fold`, and the first values of some tensors' `error`."""
    against = variance = total = 0.0
    for name in error.keys() & decoded.keys():
        update = head(decoded[name], len(error[name])).astype(np.float32, copy=False)
        against -= dot(update, error[name])
        variance += fold * energy(update * error[name])  # A fold's values move in groups.
        total += energy(update)
    return Undoing(against, variance, total / (1 + noise))


def nonlinearity(step: Array, ingredients: Sequence[Array]) -> float:
    """The share of the energy of `step` that no weighted sum of the `ingredients` explains."""
    columns = np.array(ingredients, np.float64).T
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    rest = step - columns @ np.linalg.lstsq(columns, step)[0]
    return energy(rest) / energy(step)
