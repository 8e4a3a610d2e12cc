"""Quantization and coding of the classes, at one step size for the whole model.

A class above the water level goes through the trellis. In a fainter one, a dead zone keeps only
the values that pay for their position, which is M22's top-K with a K for each class. Either way
the levels are the |x|^M-weighted centroids of their cells.
"""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.arrays import read_positions, write_positions
from m22_flwr.bitstream.stream import Reader, Writer, require
from m22_flwr.codecs.plus import trellis
from m22_flwr.codecs.plus.levels import (
    DEAD_ZONE,
    SAMPLE,
    TRELLIS,
    Levels,
    read_cells,
    sampled,
    write_cells,
)
from m22_flwr.codecs.plus.rate_model import BREAK_EVEN, TINY, trellis_bits

#: The water level, in squared steps of the trellis.
WATER_LEVEL = 0.29
_ERROR_A_BIT = 2 * math.log(2) * WATER_LEVEL
#: The trellis works in float32, so no value may be more than this many steps.
MOST_STEPS = 1 << 22
# Classes are cut into segments, which bounds the working memory.
_SEGMENT = 1 << 19
_RANKS = np.array(sorted({int(rank) for rank in np.geomspace(1, SAMPLE, 48)}))
# A dead zone is never narrower than this many steps.
_LEAST_KEPT = 1.15
# The squared error that a kept value is left with, in squared steps.
_KEPT_ERROR = 0.1
# About what a segment's count, tables and offsets cost.
_SEGMENT_BITS = 40


def _segments(classes: list[Array]) -> list[Array]:
    return [each[at : at + _SEGMENT] for each in classes for at in range(0, len(each), _SEGMENT)]


class _Segment:
    """A stretch of one class, with the statistics that every try at a step size needs."""

    def __init__(self, values: Array) -> None:
        self.values = values
        sample = np.abs(sampled(values))
        self.sample = np.sort(sample)[::-1].astype(np.float64)
        # Heavy tails cost fewer bits than their variance says. For a Gaussian this is the variance.
        self.bulk = float(self.sample.mean()) ** 2 * math.pi / 2 + TINY
        # Student's t law of the same kurtosis, for the encoder's guess at what a value will cost.
        squares = self.sample**2
        excess = float(squares @ squares) * len(squares) / (squares.sum() ** 2 + TINY**3) - 3
        self.freedom = 4 + 6 / max(excess, 0.05)

    def shrunk(self, step: float) -> Array:
        """Values drawn toward zero, so that the nearest path is also cheap in bits."""
        values = self.values * np.float32(1 / step)
        pull = np.square(values)
        pull += np.float32((self.freedom - 2) * self.bulk / step**2)
        pull /= pull + np.float32(WATER_LEVEL * (self.freedom + 1))
        values *= pull
        return values

    def dead_zone_bits(self, steps: Array) -> Array:
        """A guess at the dead zone's bits, from the steps at which sampled values break even."""
        ranks = np.minimum(_RANKS, len(self.sample))
        shares = (ranks - 0.5) / len(self.sample)
        # As in `_dead_zone`, with the derivative of `_kept_bits` for a small share.
        even = self.sample[ranks - 1] / np.sqrt(
            _ERROR_A_BIT * (1.26 - np.log2(shares)) + _KEPT_ERROR
        )
        bits: Array = np.interp(-steps, -even, len(self.values) * _kept_bits(shares), left=0)
        return bits


class Coefficients:
    """All classes, ready to be written at any step. Until `plan`, all go through the trellis."""

    def __init__(self, classes: list[Array]) -> None:
        self._segments = [_Segment(part) for part in _segments(classes)]
        self._dense = np.ones(len(self._segments), np.bool_)

    def plan(self, steps: Array, bits: float) -> Array:
        """Choose each class's quantizer for `bits`, and guess the bits at descending `steps`."""
        sizes, bulks = np.array([(len(each.values), each.bulk) for each in self._segments]).T
        ratios = bulks[:, None] / (WATER_LEVEL * steps**2)
        dense = sizes[:, None] * trellis_bits(ratios)
        faint = np.array([each.dead_zone_bits(steps) for each in self._segments])
        likely = np.count_nonzero(
            np.where(ratios > BREAK_EVEN, dense, faint).sum(axis=0)[:-1] < bits
        )
        # Chosen once, for the likely step: a class that changed sides would make the size jump.
        self._dense = ratios[:, likely] > BREAK_EVEN
        guesses: Array = np.where(self._dense[:, None], dense, faint).sum(axis=0)
        return guesses

    def write(self, out: Writer, step: float, m: float) -> list["Quantized"]:
        """Returns each segment as the decoder will find it."""
        out.flags(self._dense)
        strong = list(compress(self._segments, self._dense))
        shrunk, at = np.empty(sum(len(each.values) for each in strong), np.float32), 0
        for each in strong:
            shrunk[at : at + len(each.values)] = each.shrunk(step)
            at += len(each.values)
        points, at, written = trellis.search(shrunk, out=shrunk.view(np.int32)), 0, []
        for each, dense in zip(self._segments, self._dense, strict=True):
            if dense:
                own = points[at : at + len(each.values)]
                negative = own < 0
                sizes = _signed(sampled(each.values) * np.float32(1 / step), sampled(negative))
                cells = trellis.magnitudes(own)
                levels = write_cells(out, cells, sizes, TRELLIS, step, m)
                written.append(Quantized(slice(None), levels, np.packbits(negative)))
                at += len(own)
            else:
                written.append(_write_faint(out, each.values, step, m))
        return written


class Quantized(NamedTuple):
    """The values of a segment that are not zero."""

    places: slice | Array
    levels: Levels | None
    #: A bit for each level.
    signs: Array


def fill_classes(classes: list[Array], written: list[Quantized], scale: float) -> None:
    """Replace the values of `classes` by what `Coefficients.write` sent of them, times `scale`."""
    for values, each in zip(_segments(classes), written, strict=True):
        if not isinstance(each.places, slice):
            values[:] = 0
        if each.levels:
            levels = each.levels.values(scale)
            values[each.places] = _signed(levels, np.unpackbits(each.signs, count=len(levels)))


def read_classes(source: Reader, classes: list[Array], step: float) -> None:
    """Fill `classes`, which hold zeros."""
    parts, strong, folded = _segments(classes), [], []
    for values, dense in zip(parts, source.flags(len(parts)), strict=True):
        if dense:
            levels = read_cells(source, len(values), TRELLIS, step)
            values[:] = levels.values()
            strong.append(values)
            folded.append(levels.cells.astype(np.uint8, copy=False))
        elif source.flag():
            positions = read_positions(source, len(values))
            require(len(positions) > 0, "a class keeps no value")
            levels = read_cells(source, len(positions), DEAD_ZONE, step)
            values[positions] = _signed(levels.values(), source.flags(len(positions)))
    negative, at = trellis.negatives(np.concatenate([*folded, np.zeros(0, np.uint8)])), 0
    for values in strong:
        _signed(values, negative[at : at + len(values)])
        at += len(values)


def _signed(levels: Array, negative: Array) -> Array:
    levels *= 1 - 2 * negative.view(np.int8)
    return levels


def _write_faint(out: Writer, values: Array, step: float, m: float) -> Quantized:
    positions = np.flatnonzero(np.abs(values) > np.float32(_LEAST_KEPT * step))
    sizes = np.abs(values[positions]) * np.float32(1 / step)
    threshold = _dead_zone(sizes, len(values))
    out.flag(threshold is not None)
    if threshold is None:
        return Quantized(positions[:0], None, positions[:0])
    kept = sizes >= threshold
    positions, sizes = positions[kept], sizes[kept]
    write_positions(out, positions, len(values))
    cells = ((sizes - threshold) / DEAD_ZONE.width).astype(np.int32)
    levels = write_cells(out, cells, sampled(sizes), DEAD_ZONE, step, m)
    out.flags(negative := values[positions] < 0)
    return Quantized(positions, levels, np.packbits(negative))


def _kept_bits(shares: Array) -> Array:
    """The bits for each value of a class that keeps these shares: positions, signs and cells."""
    bits: Array = shares * (2.55 - np.log2(shares) - 0.8 * shares)
    return bits


def _dead_zone(sizes: Array, count: int) -> float | None:
    """The least size worth keeping among `count` values, or None if none is."""
    if not len(sizes):
        return None
    descending = np.sort(sizes)[::-1].astype(np.float64)
    kept = np.arange(1, len(sizes) + 1)
    bits = count * _kept_bits(kept / count) + _SEGMENT_BITS
    gains = np.cumsum(descending**2) - _KEPT_ERROR * kept - _ERROR_A_BIT * bits
    best = int(gains.argmax())
    return float(descending[best]) if gains[best] > 0 else None
