"""Coarse scales for taps, rows and columns, whose sum puts each value in a class.

A class gathers values of like variance from all tensors, and has one quantizer and one
probability table. Scales are logs of variance in half octaves; a class spans an octave.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.arrays import read_integers, write_integers
from m22_flwr.bitstream.stream import Reader, Writer, require
from m22_flwr.codecs.plus.water import TINY, Profile

CLASSES = 48
#: The scale of a value at the water level. Everything far below it shares class 0.
_WATER = 9
#: The unit of an axis's scales. At 0, the slices outside the basis all have one scale.
_UNITS = (0, 1, 2, 4)
_MOST_SCALE = 255
_CHUNK = 1 << 20
LOW = 0.5


@dataclass(frozen=True)
class AxisScales:
    """The scale of each slice of an axis, relative to a typical one outside the basis."""

    #: For the slices that the basis has filled, in half octaves. They tend to fall.
    leading: Array
    unit: int
    #: For the others, in units.
    rest: Array

    def expanded(self) -> Array:
        return np.concatenate([self.leading, self.unit * self.rest])


@dataclass(frozen=True)
class Scales:
    base: int
    axes: tuple[AxisScales, ...]

    def blocks(self) -> tuple[Array, Array, Iterator[tuple[int, slice, slice]]]:
        """An order of the (tap, row) pairs and of the columns, and each class's blocks in it."""
        taps, rows, columns = (axis.expanded() for axis in self.axes)
        rows = (self.base + taps[:, None] + rows).ravel()
        row_order, column_order = (
            np.argsort(s.astype(np.int16), kind="stable") for s in (rows, columns)
        )
        return (
            row_order,
            column_order,
            _blocks(_runs(rows[row_order]), _runs(columns[column_order])),
        )


def _runs(ascending: Array) -> list[tuple[int, int, int]]:
    starts = [0, *(np.flatnonzero(ascending[1:] != ascending[:-1]) + 1).tolist()]
    return list(zip(ascending[starts].tolist(), starts, [*starts[1:], len(ascending)], strict=True))


def _blocks(
    rows: list[tuple[int, int, int]], columns: list[tuple[int, int, int]]
) -> Iterator[tuple[int, slice, slice]]:
    for row_scale, top, bottom in rows:
        spans: dict[int, list[int]] = {}
        for column_scale, left, right in columns:
            number = min(max((row_scale + column_scale) >> 1, 0), CLASSES - 1)
            spans.setdefault(number, [left, right])[1] = right
        for number, (left, right) in spans.items():
            yield number, slice(top, bottom), slice(left, right)


def choose_scales(cube: Array, counts: list[int], level: float) -> Scales:
    """Scales for a rotated cube whose axes have bases of `counts` vectors."""
    factors = _separable_variances(cube, level)
    mean = float(np.prod([factor.mean() for factor in factors]))
    axes, typical = [], 1.0
    for axis, factor in enumerate(factors):
        others = Profile.across(*(f for a, f in enumerate(factors) if a != axis))
        ratios = factor * (mean / (factor.mean() + TINY) / level)
        scales, reference = _axis_scales(ratios, counts[axis], others)
        axes.append(scales)
        typical *= reference * level / (mean + TINY)
    base = round(2 * np.log2(typical * mean / level + TINY)) + _WATER
    return Scales(min(max(base, -_MOST_SCALE), _MOST_SCALE), tuple(axes))


def _separable_variances(cube: Array, level: float) -> list[Array]:
    """Three factors whose product fits the variances, most closely where they are above water."""
    taps, rows, columns = cube.shape
    matrix = cube.reshape(-1, columns)
    by_row = np.einsum("ij,ij->i", matrix, matrix) / columns
    row_weights = (1 / np.maximum(by_row, level)).astype(np.float32)
    height = max(_CHUNK // columns, 1)
    chunks = [slice(top, top + height) for top in range(0, len(matrix), height)]
    by_column = sum(row_weights[c] @ np.square(matrix[c]) for c in chunks) / (
        row_weights @ by_row + TINY
    )
    column_weights = 1 / np.maximum(by_column, 0.25)
    plane = np.concatenate([np.square(matrix[c]) @ column_weights for c in chunks])
    plane = plane.reshape(taps, rows).astype(np.float64) / float(column_weights @ by_column + TINY)
    by_row = plane.mean(axis=0)
    row_weights = 1 / np.maximum(by_row, level)
    by_tap = plane @ row_weights / (row_weights @ by_row + TINY)
    tap_weights = 1 / np.maximum(by_tap, 0.25)
    by_row = tap_weights @ plane / (tap_weights @ by_tap + TINY)
    return [by_tap, by_row, by_column.astype(np.float64)]


def _axis_scales(ratios: Array, count: int, others: Profile) -> tuple[AxisScales, float]:
    """The cheapest description of one axis, and the variance that its scale of 0 stands for."""
    # Slices that lie wholly under water gain nothing from being told apart.
    ratios = np.maximum(ratios, TINY)
    floor = LOW / others.variances[-1]
    logs = 2 * np.log2(np.maximum(ratios, floor))
    rest = ratios[count:]
    best = (float(len(rest) * others.cost(rest.mean())), 0, np.zeros(len(rest), np.int64))
    centre = float(np.median(logs[count:]))
    for unit in _UNITS[1:] if rest.max() > floor else ():
        codes = np.rint((logs[count:] - centre) / unit).astype(np.int64)
        sizes = np.bincount(codes - codes.min())
        used = sizes > 0
        means = np.bincount(codes - codes.min(), rest)[used] / sizes[used]
        bits = sizes[used] @ (others.cost(means) + np.log2(len(rest) / sizes[used]) + 0.1)
        if bits < best[0]:
            best = (bits, unit, codes)
    _, unit, codes = best
    reference = max(
        float(rest[codes == 0].mean() if (codes == 0).any() else 2 ** (centre / 2)), floor
    )
    leading = np.rint(logs[:count] - 2 * np.log2(reference)).astype(np.int64)
    limit = _MOST_SCALE // _UNITS[-1]
    return AxisScales(leading.clip(-limit, limit), unit, codes.clip(-limit, limit)), reference


def write_scales(out: Writer, scales: list[Scales]) -> None:
    """Each cube's base and units, then all falls of leading scales, then the rest by unit."""
    groups: list[list[Array]] = [[] for _ in _UNITS]
    for each in scales:
        out.integer(each.base, 3)
        for axis in each.axes:
            if len(axis.rest) > 1:
                out.bits(_UNITS.index(axis.unit), 2)
            groups[0].append(-np.diff(axis.leading, append=0))
            if axis.unit:
                groups[_UNITS.index(axis.unit)].append(axis.rest)
    for group in filter(None, groups):
        write_integers(out, np.concatenate(group))


def read_scales(source: Reader, cubes: list[list[tuple[int, int]]]) -> list[Scales]:
    """Scales for cubes whose axes have these (count of vectors, length)."""
    scales = []
    groups: list[list[Array]] = [[] for _ in _UNITS]
    for shapes in cubes:
        base, axes = source.integer(3, most=_MOST_SCALE), []
        for count, length in shapes:
            unit = _UNITS[source.bits(2)] if length - count > 1 else 0
            axis = AxisScales(np.zeros(count, np.int64), unit, np.zeros(length - count, np.int64))
            groups[0].append(axis.leading)
            if unit:
                groups[_UNITS.index(unit)].append(axis.rest)
            axes.append(axis)
        scales.append(Scales(base, tuple(axes)))
    for index, group in enumerate(groups):
        codes, at = read_integers(source, sum(map(len, group))), 0
        for part in group:
            read = codes[at : at + len(part)]
            part[:] = read if index else np.cumsum(read[::-1])[::-1]
            at += len(part)
            require(np.abs(part).max(initial=0) <= _MOST_SCALE, "a scale is out of range")
    return scales
