"""The linear map that all nodes of a round apply to one matrix u of their update.

    a = u V                          the part along the right basis V
    b = Uᵀ (u − a Vᵀ)                what the rest has along the left basis U
    c = count sketch of (u − a Vᵀ)

A reply alone stands for a Vᵀ + expand(c), whose mean is u. The server adds the replies'
coefficients, and then uses b to take the sketch's noise off U. Each round's a and b give the next
bases, which is one step of the power iteration of PowerSGD (Vogels and others, arXiv 1905.13727).

A tensor of more axes counts as a matrix with a row for each index of its first axis.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import placeholder
from m22_flwr.bitstream.noise import random_signs
from m22_flwr.sketch.count import Buckets
from m22_flwr.store.lazy import BLOCK, Lazy, Read, Tensor, reader, spans

#: With these limits, a product of factors is below 2^24, and so exact in float32.
MOST_RANK, MOST_BASIS, MOST_FACTOR = 4, 2**10, 2**11
#: The root mean square of a basis in integers. Rounding moves 2% of its energy.
BASIS_RMS = 2
#: Noise along the bases does the most harm, so factors are rounded so many times finer than sums.
FACTOR_PRECISION = 3


class Coefficients(NamedTuple):
    """A sketched update: a, b and c."""

    rows: Array
    columns: Array
    sums: Array

    def plus(self, other: "Coefficients", weight: float = 1.0) -> "Coefficients":
        pairs = zip(self, other, strict=True)
        return Coefficients(*(own + np.float32(weight) * theirs for own, theirs in pairs))

    def times(self, weight: float) -> "Coefficients":
        return Coefficients(*(np.float32(weight) * each for each in self))


@dataclass(frozen=True, eq=False)
class Sketch:
    """The map for one tensor. `left` and `right` are U and V in integers, a column to a rank."""

    buckets: Buckets
    left: Array
    right: Array

    @classmethod
    def at_random(cls, buckets: Buckets, rank: int) -> Self:
        """With bases that know nothing of the updates yet."""
        rows, columns = sides(buckets.shape)
        signs = random_signs(buckets.key, f"bases:{buckets.name}", (rows + columns) * rank)
        bases = (BASIS_RMS * signs).astype(np.int16).reshape(rows + columns, rank)
        return cls(buckets, bases[:rows], bases[rows:])

    def following(self, buckets: Buckets, mean: Coefficients, rank: int) -> "Sketch":
        """With bases along the strongest parts of this map's `mean` update, and random beyond."""
        drawn = Sketch.at_random(buckets, rank)
        if not (rank and self.rank):
            return drawn
        along_left = (self.left_dual.T @ mean.rows) @ self.unit_right.T + mean.columns
        pairs = (mean.rows, drawn.left), (along_left.T, drawn.right)
        return Sketch(buckets, *(_basis(np.hstack(pair)[:, :rank]) for pair in pairs))

    @property
    def rank(self) -> int:
        return int(self.left.shape[1])

    @cached_property
    def unit_left(self) -> Array:
        return self.left * np.float32(1 / basis_length(len(self.left)))

    @cached_property
    def unit_right(self) -> Array:
        return self.right * np.float32(1 / basis_length(len(self.right)))

    @cached_property
    def left_dual(self) -> Array:
        """Rounded bases are only nearly orthonormal, so coefficients come from their duals."""
        return _dual(self.unit_left)

    def layout(self) -> Coefficients:
        """Placeholders for a reply's coefficients."""
        shapes = self.left.shape, self.right.shape[::-1], self.buckets.sums_shape
        return Coefficients(*(placeholder(shape, np.dtype(np.float32)) for shape in shapes))

    def project(self, update: Tensor, *, has_sums: bool = True) -> Coefficients:
        """The coefficients of an update, in one pass. Without `has_sums`, c stays zero."""
        found = Coefficients(*(np.zeros(like.shape, np.float32) for like in self.layout()))
        if not self.rank:
            return found._replace(sums=self.buckets.sketch(update)) if has_sums else found
        read, width = reader(update), len(self.right)
        right, dual = np.ascontiguousarray(self.unit_right.T), _dual(self.unit_right)
        for start, stop in spans(update.size, max(BLOCK // width, 1) * width):
            block = read(start, stop).astype(np.float32, copy=False).reshape(-1, width)
            own = slice(start // width, stop // width)
            found.rows[own] = block @ dual
            rest = np.dot(found.rows[own], right)
            np.subtract(block, rest, out=rest)
            found.columns[...] += np.dot(self.left_dual[own].T, rest)
            if has_sums:
                self.buckets.add(found.sums, rest.ravel(), start)
        return found

    def expand(self, reply: Coefficients) -> Lazy:
        """The update that one reply stands for."""
        return expanded(self.buckets, reply.sums, reply.rows, self.unit_right.T)


def expanded(buckets: Buckets, sums: Array, left: Array, right: Array) -> Lazy:
    """expand(`sums`) + `left` @ `right`. Each block that is read is a new array."""
    noisy = buckets.expand(sums)
    if not len(right):
        return noisy

    def open_both() -> Read:
        read_sums, read_product = noisy.open(), product(left, right, buckets.shape).open()

        def read(start: int, stop: int) -> Array:
            block = read_sums(start, stop)
            block += read_product(start, stop)
            return block

        return read

    return Lazy(placeholder(buckets.shape, np.dtype(np.float32)), open_both)


def product(left: Array, right: Array, shape: tuple[int, ...]) -> Lazy:
    """The matrix `left` @ `right`, in this shape."""
    left, right = (np.ascontiguousarray(each, np.float32) for each in (left, right))

    def read(start: int, stop: int) -> Array:
        top, skipped = divmod(start, right.shape[1])
        rows = np.dot(left[top : -(-stop // right.shape[1])], right)
        block: Array = rows.ravel()[skipped : skipped + stop - start]
        return block

    return Lazy(placeholder(shape, np.dtype(np.float32)), lambda: read)


def sides(shape: tuple[int, ...]) -> tuple[int, int]:
    """The rows and the columns of a tensor as a matrix."""
    return shape[0], math.prod(shape[1:])


def basis_length(size: int) -> float:
    """The length of a basis vector of so many integers."""
    return BASIS_RMS * math.sqrt(size)


def _basis(columns: Array) -> Array:
    orthonormal = np.linalg.qr(columns.astype(np.float64))[0]
    integers: Array = np.rint(orthonormal * basis_length(len(columns)))
    return integers.clip(-MOST_BASIS, MOST_BASIS).astype(np.int16)


def _dual(basis: Array) -> Array:
    gram = (basis.T @ basis).astype(np.float64)
    dual: Array = basis @ np.linalg.pinv(gram, hermitian=True).astype(np.float32)
    return dual
