"""Which strong directions are worth sending beside a fold, and their section of a payload.

A fold's noise is in proportion to the energy that is folded, over the bits that the fold gets. So
a bit has a price in energy, and a direction is sent only if it takes out more than its bits cost.
No direction of a white update does.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from m22_flwr.arrays import Array, Layout
from m22_flwr.bitstream.arrays import read_integers, write_integers
from m22_flwr.bitstream.layout import in_wire_order
from m22_flwr.bitstream.stream import Reader, Writer, require
from m22_flwr.codecs.tensors.inputs import MAX_MAGNITUDE
from m22_flwr.codecs.tensors.measures import dot, energy
from m22_flwr.model.strong.factors import MOST_RANK, Factors, may_factor

#: The bits that one value of a short form is taken to cost. Tuned.
SHORT_BITS = 2.0
# A direction's scale and its two tables.
_OVERHEAD_BITS = 96
# At least this share of the energy counts as left. Finer factors would gain nothing.
_LEAST_REST = 1e-3


class Direction(NamedTuple):
    """The matrix `scale * outer(left, right)`, of two vectors of integers."""

    scale: float
    left: Array
    right: Array


Directions: TypeAlias = dict[str, list[Direction]]


def choose(candidates: Mapping[str, Factors], total: float, short_values: float) -> Directions:
    """The worthy ones of these principal factors, rounded.

    `total` is the energy of all that is to be sent, and `short_values` the size of its fold.
    """
    chosen: Directions = {}
    removed = sum(energy(each.left) for each in candidates.values())
    for _ in range(2):  # The price depends on what is left, and that on the price.
        price = max(total - removed, _LEAST_REST * total) / (SHORT_BITS * max(short_values, 1))
        # Under this step, one more bit for a value removes just its price.
        step = math.sqrt(6 * price / math.log(2))
        chosen, removed = {}, 0.0
        for name, factors in candidates.items():
            for left, right in zip(factors.left.T, factors.right, strict=True):
                direction, gain = _rounded(left, right, step)
                if not gain > price * _bits(direction):
                    break
                chosen.setdefault(name, []).append(direction)
                removed += gain
    return chosen


def as_factors(directions: Directions) -> dict[str, Factors]:
    return {
        name: Factors(
            np.array([each.left for each in own], np.float32).T.copy(),
            np.array([each.scale * each.right for each in own], np.float32),
        )
        for name, own in directions.items()
    }


def pack(directions: Directions, layout: Layout) -> bytes:
    """The section. It is empty if there are no directions."""
    out = Writer()
    for name in _matrices(layout) if directions else ():
        out.natural(len(directions.get(name, ())))
        for each in directions.get(name, ()):
            out.float32(each.scale)
            write_integers(out, each.left)
            write_integers(out, each.right)
    return out.finish()


def unpack(section: bytes, layout: Layout) -> dict[str, Factors]:
    """The inverse of `pack`."""
    source = Reader(section)
    directions: Directions = {}
    for name in _matrices(layout) if section else ():
        rows = layout[name].shape[0]
        for _ in range(source.natural(most=MOST_RANK)):
            scale = source.float32()
            left, right = (read_integers(source, n) for n in (rows, layout[name].size // rows))
            peak = abs(scale) * max(int(np.abs(left).max()), 1) * int(np.abs(right).max())
            require(peak < MAX_MAGNITUDE, f"a direction of tensor {name!r} is too large")
            directions.setdefault(name, []).append(Direction(scale, left, right))
    source.finish()
    return as_factors(directions)


def _matrices(layout: Layout) -> list[str]:
    return [name for name, like in in_wire_order(layout).items() if may_factor(like.shape)]


def _rounded(left: Array, unit_right: Array, step: float) -> tuple[Direction, float]:
    """The direction on a grid of this step, with its best scale, and the energy that it removes."""
    length = math.sqrt(energy(left))
    first, second = np.rint(left / step), np.rint(unit_right * (length / step))
    overlap, own = dot(first, left) * dot(second, unit_right), energy(first) * energy(second)
    scale = float(np.float32(overlap / own)) if own else 0.0
    return Direction(scale, first.astype(np.int32), second.astype(np.int32)), scale * overlap


def _bits(direction: Direction) -> float:
    bits = float(_OVERHEAD_BITS)
    for values in (direction.left, direction.right):
        counts = np.bincount(np.abs(values))
        counts = counts[counts > 0]
        bits += float(counts @ np.log2(len(values) / counts)) + np.count_nonzero(values)
    return bits
