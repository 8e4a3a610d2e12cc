"""What the replies under one sketch have added to a tensor, in integers.

The server's model and the nodes' both add the same layer. Its products are exact in float32, and
all other arithmetic is on single values, so every machine gets the same bits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import like_of
from m22_flwr.bitstream.noise import random_words
from m22_flwr.codecs.tensors.inputs import computable, peak
from m22_flwr.codecs.tensors.measures import energy
from m22_flwr.sketch.linear import (
    FACTOR_PRECISION,
    MOST_FACTOR,
    Coefficients,
    Sketch,
    basis_length,
    expanded,
    product,
)
from m22_flwr.store.lazy import Lazy, Read, Tensor, reader

# No code of a sum exceeds this, however far one sum lies from the others.
_MOST_SUM = 2**14
_LEAST_SPACING = 2.0**-100


@dataclass(frozen=True, eq=False)
class Layer:
    """`factor_unit` · (a Vᵀ + U b) + `sum_unit` · expand(c). Without `codes`, it is still empty."""

    sketch: Sketch
    codes: Coefficients | None = None
    factor_unit: float = 0.0
    sum_unit: float = 0.0

    @classmethod
    def of(cls, sketch: Sketch, mean: Coefficients, spacing: float) -> Self:
        """The layer for the replies' `mean`, rounded to `spacing` times the size of its sums.

        1. Take U b out of the sums, unless most rows did not move and so must stay as they are.
        2. Round the sums.
        3. Let the factors cancel the noise that the sums have along U and V.
        4. Round the factors.
        """
        buckets, sums, uses_left = sketch.buckets, mean.sums, sketch.rank and is_dense(mean)
        if uses_left:
            sums = sums - buckets.sketch(product(sketch.unit_left, mean.columns, buckets.shape))
        size = math.sqrt(energy(sums) / max(int(np.count_nonzero(sums)), 1))
        sum_unit = float(np.float32(max(spacing * size, peak(sums) / _MOST_SUM, _LEAST_SPACING)))
        sum_codes = narrowed(np.rint(sums / np.float32(sum_unit)))

        noise = sketch.project(buckets.expand(sum_codes * np.float32(sum_unit)), has_sums=False)
        rows = (mean.rows - noise.rows) / basis_length(len(sketch.right))
        columns = bool(uses_left) * (mean.columns - noise.columns) / basis_length(len(sketch.left))
        shorter = min(len(sketch.left), len(sketch.right))
        wanted = sum_unit / FACTOR_PRECISION / basis_length(shorter)
        least = 2 * max(peak(rows), peak(columns)) / MOST_FACTOR
        unit = 2.0 ** math.floor(math.log2(max(wanted, least)))
        factors = narrowed(np.rint(rows / unit)), narrowed(np.rint(columns / unit))
        return cls(sketch, Coefficients(*factors, sum_codes), unit, sum_unit)

    @property
    def arrays(self) -> list[Array]:
        """All its integers."""
        return [self.sketch.left, self.sketch.right, *(self.codes or ())]

    def added_to(self, tensor: Tensor) -> Tensor:
        """`tensor` plus this layer, in its own dtype."""
        if (codes := self.codes) is None:
            return tensor
        buckets = self.sketch.buckets

        def open_step() -> Read:
            left = np.hstack([codes.rows, self.sketch.left]) * np.float32(self.factor_unit)
            right = np.vstack([self.sketch.right.T, codes.columns])
            sums = codes.sums.astype(np.float32) * np.float32(self.sum_unit)
            return expanded(buckets, sums, left, right).open()

        step = Lazy(like_of(tensor, np.dtype(np.float32)), open_step)
        return added(tensor, [step], 1, like_of(tensor), f"{buckets.key}{buckets.name}")


def added(start: Tensor, updates: Sequence[Tensor], weight: float, like: Array, label: str) -> Lazy:
    """`start` plus `weight` times each update, in the dtype of `like`.

    Rounding to 16 bits is at random, under the seed `label`, so that small steps add up.
    """

    def open_all() -> Read:
        read_start, reads = reader(start), [reader(update) for update in updates]

        def read(first: int, stop: int) -> Array:
            total = computable(read_start(first, stop))
            for block in (each(first, stop) for each in reads):
                total = total + (block if weight == 1 else block * weight)
            return _rounded_at_random(total, like.dtype, label, first)

        return read

    return Lazy(like, open_all)


def is_dense(mean: Coefficients) -> bool:
    """Whether most rows have moved. Of an embedding's, few do."""
    return bool(2 * np.count_nonzero(mean.sums[:, 0]) > len(mean.sums))


def narrowed(integers: Array) -> Array:
    """Whole numbers in the narrowest signed dtype that holds them."""
    largest = max(int(integers.max(initial=0)), -int(integers.min(initial=0)))
    return integers.astype(np.min_scalar_type(-largest - 1), copy=False)


def _rounded_at_random(values: Array, dtype: np.dtype[np.generic], label: str, start: int) -> Array:
    if dtype.itemsize > 2:
        return values.astype(dtype, copy=False)
    dropped = np.uint32(0xFFFF if dtype.kind != "f" else 0x1FFF)
    bits = values.astype(np.float32).view(np.uint32)
    bits += random_words(label, start, start + len(values)) & dropped
    bits &= ~dropped
    return bits.view(np.float32).astype(dtype)
