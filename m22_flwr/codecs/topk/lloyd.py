"""What M22 and TINYSCRIPT share: kept values through a quantizer made for their fitted law."""

from dataclasses import dataclass

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.stream import Reader, Writer
from m22_flwr.checks import Problems
from m22_flwr.codecs.topk.base import LevelCodec
from m22_flwr.quantizer import MAX_BITS, design_quantizer, fit_shape, law_named

# A fit needs no more values than this.
_FIT_SAMPLE = 1 << 16
# A level travels as its log: 16 bits cover 2^-16 to 2^48 standard deviations, to within 0.04%.
_LEVEL_BITS, _LEVELS_AN_OCTAVE, _LEAST_OCTAVE = 16, 1024, -16
# Up to so many, a pass for each threshold is quicker than a binary search.
_FEW_THRESHOLDS = 31


@dataclass(frozen=True, kw_only=True)
class LloydCodec(LevelCodec):
    def _validate(self, problems: Problems) -> None:
        super()._validate(problems)
        problems.integer("bits", self.bits, 1, MAX_BITS)

    def _lloyd(self, side: Writer, values: Array, family: str, m: float) -> Array:
        mean = np.float32(values.mean(dtype=np.float64))
        centred = values - mean
        energy = np.einsum("i,i", centred, centred, dtype=np.float64)
        deviation = np.float32(np.sqrt(energy / len(values)))
        side.float32(float(mean))
        side.float32(float(deviation))
        half = 2 ** (self.bits - 1)
        if not deviation:
            return np.full(len(values), half, np.uint8)
        centred /= deviation
        shape = fit_shape(law_named(family), centred[:: len(values) // _FIT_SAMPLE + 1])
        quantizer = design_quantizer(family=family, shape=shape, m=m, bits=self.bits)
        indexes = _cells(centred, quantizer.thresholds.astype(np.float32))
        for level in quantizer.levels[half:][_used_magnitudes(indexes, half)]:
            code = round(_LEVELS_AN_OCTAVE * (np.log2(level) - _LEAST_OCTAVE))
            side.bits(min(max(code, 0), 2**_LEVEL_BITS - 1), _LEVEL_BITS)
        return indexes

    @classmethod
    def _levels(cls, side: Reader, bits: int, indexes: Array) -> Array:
        mean, deviation = side.float32(), side.float32()
        positive = np.zeros(2 ** (bits - 1))
        if deviation:
            used = _used_magnitudes(indexes, len(positive))
            codes = np.array([side.bits(_LEVEL_BITS) for _ in used])
            positive[used] = 2.0 ** (codes / _LEVELS_AN_OCTAVE + _LEAST_OCTAVE)
        levels: Array = mean + deviation * np.concatenate([-positive[::-1], positive])
        return levels


def _cells(values: Array, thresholds: Array) -> Array:
    """How many thresholds each value reaches."""
    if len(thresholds) > _FEW_THRESHOLDS:
        return np.searchsorted(thresholds, values, "right").astype(np.uint8)
    cells = np.zeros(len(values), np.uint8)
    for threshold in thresholds:
        cells += (values >= threshold).view(np.uint8)
    return cells


def _used_magnitudes(indexes: Array, half: int) -> Array:
    """The hole that top-K leaves around zero can empty a cell, whose level then need not travel."""
    if half == 1:
        return np.zeros(1, np.intp)
    counts = np.bincount(indexes, minlength=2 * half)
    return np.flatnonzero(counts[half:] + counts[:half][::-1])
