"""Rounding to a grid: z = floor(x / Δ + d), and w = (z + ½ − d) · Δ.

The spacing Δ is a power of two. Each value has a threshold d in [0, 1) that never changes. So w is
unbiased, |w − x| ≤ Δ / 2, and a value that has not moved keeps its code. The thresholds are nested:
a coarser grid's codes follow from a finer one's, and a finer one's cost one more bit.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import Any, Self

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.noise import cyclic, word_table
from m22_flwr.bitstream.stream import Reader, Writer
from m22_flwr.codecs.tensors.inputs import computable

#: No code is larger, so that each is exact in float32.
MOST_CODE = 2**22
#: A spacing lies between 2 to the minus this and 2 to this, where float32 can compute with it.
MOST_EXPONENT = 100
_MANTISSA = 2.0**23
# Under `Scale.SIGNED`, the values nearest to zero are this share of the spacing.
_OFF_ZERO = 2.0**-12


class Scale(IntEnum):
    LINEAR = 0
    #: Magnitudes are rounded, to w = z · Δ. Zeros stay zero, and other values keep their sign.
    SIGNED = 1
    #: The bits of a float32 are rounded, which keeps its sign and its relative precision.
    RELATIVE = 2


@dataclass(frozen=True)
class Grid:
    """The spacing is 2^`exponent`: of the values, or under `Scale.RELATIVE` of their octaves."""

    exponent: int
    scale: Scale = Scale.LINEAR
    bounds: tuple[float, float] | None = None

    def codes(self, values: Array, name: str, start: int) -> Array:
        """The codes of the flat values of the tensor `name` that begin at `start`."""
        values = computable(values)
        if self.scale is Scale.RELATIVE:
            values = values.astype(np.float32).view(np.int32).clip(0) / _MANTISSA
        codes = (np.abs(values) if self.scale is Scale.SIGNED else values) * 2.0**-self.exponent
        codes += self._thresholds(name, start, len(values))
        np.floor(codes.clip(-2 * MOST_CODE, 2 * MOST_CODE, out=codes), out=codes)
        if self.scale is Scale.SIGNED:
            codes = (codes + 1) * np.sign(values)
        return codes.astype(np.int32)

    def values(self, codes: Array, name: str, start: int, dtype: np.dtype[Any]) -> Array:
        """The inverse of `codes`."""
        spacing = 2.0**self.exponent
        if self.scale is Scale.RELATIVE:
            bits = codes.astype(np.int32) * np.int32(spacing * _MANTISSA)
            return bits.view(np.float32).astype(dtype, copy=False)
        values: Array = codes.astype(np.float64 if dtype.itemsize == 8 else np.float32)
        if self.scale is Scale.SIGNED:
            values -= np.sign(values) * (1 - _OFF_ZERO)
        else:
            values -= self._thresholds(name, start, len(values))
            values += 0.5
        values *= spacing
        if self.bounds:
            values = np.where(values == 0, 0, values.clip(*self.bounds))
        return values.astype(dtype, copy=False)

    def _thresholds(self, name: str, start: int, count: int) -> Array:
        return cyclic(_threshold_table(self.exponent % 16), name, start, start + count)

    def write(self, out: Writer) -> None:
        out.integer(self.exponent, 3)
        out.natural(self.scale)
        out.flag(self.bounds is not None)
        for bound in self.bounds or ():
            out.float32(bound)

    @classmethod
    def read(cls, source: Reader) -> Self:
        exponent = source.integer(3, most=MOST_EXPONENT)
        scale = Scale(source.natural(most=len(Scale) - 1))
        return cls(exponent, scale, (source.float32(), source.float32()) if source.flag() else None)


@lru_cache(maxsize=16)
def _threshold_table(turn: int) -> Array:
    """A value's word, rotated. Twice the spacing halves its threshold, under a new first bit."""
    words = word_table().astype(np.uint32)
    rotated = (words >> turn | words << (16 - turn)) & 0xFFFF
    return (rotated.astype(np.float32) + 0.5) * np.float32(2.0**-16)
