"""A rotation of one axis onto leading eigenvectors, sent as coarse Householder reflections.

However coarse its integers are, a product of reflections is exactly orthogonal. So a coarse
basis gathers a little less energy, and adds no error of its own.
"""

from dataclasses import dataclass

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.arrays import read_integers, write_integers
from m22_flwr.bitstream.stream import Reader, Writer, require
from m22_flwr.codecs.plus.spectrum import MOST_VECTORS, Spectrum, slices
from m22_flwr.codecs.plus.water import TINY, Profile, cost

#: A vector's precision is twice the log of its integers' typical size, plus this.
_PRECISION_OFFSET, _MOST_PRECISION = 5, 33
# A scalar quantizer spends this much more than `cost` for each entry.
_ROUNDING_BITS = 0.25
_BITS_A_VECTOR = 4
_DEAD_ZONE = 0.06
_CHUNK = 1 << 20
PRICE = [1.0, 1.0, 1.0]
FINE = 1.0


@dataclass(frozen=True)
class Basis:
    #: Row j is the direction that reflection j maps to axis j. Its first j entries are zero.
    codes: Array
    #: For each row, not rising. Rows of one precision share a probability table.
    precisions: Array

    def __len__(self) -> int:
        return len(self.codes)

    def apply(self, cube: Array, axis: int, *, inverse: bool = False) -> None:
        """Rotate an axis in place, by all reflections at once (Schreiber and Van Loan, 1989)."""
        if not len(self):
            return
        normals, pivots = self.codes.astype(np.float64), np.diag_indices(len(self))
        normals /= np.maximum(np.sqrt(np.einsum("ij,ij->i", normals, normals)), 1)[:, None]
        normals[pivots] += np.where(normals[pivots] < 0, -1, 1)
        coupling = np.triu(normals @ normals.T)
        coupling[pivots] /= 2
        factor = np.linalg.inv(coupling)
        weights = ((factor if inverse else factor.T) @ normals).astype(np.float32)
        normals = normals.astype(np.float32)
        width = max(_CHUNK // cube.shape[axis], 1)
        for matrix in slices(cube, axis):
            for start in range(0, matrix.shape[1], width):
                part = matrix[:, start : start + width]
                if axis == 2:  # The same product, in the order of the memory.
                    part.T[...] -= (part.T @ weights.T) @ normals
                else:
                    part -= normals.T @ (weights @ part)


def most_vectors(shape: tuple[int, ...], axis: int) -> int:
    """A basis is never larger than its cube."""
    length = shape[axis]
    return min(length - 1, shape[0] * shape[1] * shape[2] // length, MOST_VECTORS)


def choose_basis(spectrum: Spectrum, others: Profile, level: float, axis: int) -> Basis:
    """The reflections that pay for their bits. `others` is how a slice's variance is spread."""
    length, leading = len(spectrum.diagonal), spectrum.leading / level
    entries = length - np.arange(len(leading))
    # A vector's rounding error leaks its energy into the later slices, at their price for energy.
    later = np.maximum(spectrum.diagonal.sum() / level - np.cumsum(leading), 0) / (entries - 1)
    worth = FINE * 2 * np.log(2) * leading * others.slope(later) / entries
    price = PRICE[axis] * entries * (cost(worth) + _ROUNDING_BITS) + _BITS_A_VECTOR
    spent = np.cumsum(np.r_[0, others.cost(leading) + price])

    def total(count: int) -> float:
        rest = Profile.of(spectrum.variances(count)[count:])
        return float(spent[count] + others.cost(rest.variances / level) @ rest.counts)

    useful = int(np.count_nonzero(worth > 1))
    counts = np.unique(np.rint(useful * np.linspace(0, 1, 12) ** 2).astype(int))
    count = min(counts.tolist(), key=total) if useful else 0
    return _quantized(spectrum.vectors[:, :count], np.minimum.accumulate(worth[:count]))


def _quantized(vectors: Array, worth: Array) -> Basis:
    length, count = vectors.shape
    if not count:
        return Basis(np.zeros((0, length), np.int32), np.zeros(0, np.int64))
    packed, taus = np.linalg.qr(vectors, mode="raw")
    directions = np.triu(packed, 1) * -taus[:, None]
    directions[np.diag_indices(count)] = 1 - taus
    sizes = np.sqrt(np.clip(worth / 12, TINY, 2.0 ** (_MOST_PRECISION - _PRECISION_OFFSET)))
    scaled = directions * (sizes * np.sqrt(length - np.arange(count)))[:, None]
    codes = np.trunc(scaled + np.copysign(0.5 - _DEAD_ZONE, scaled)).astype(np.int32)
    precisions = np.maximum(np.rint(2 * np.log2(sizes)).astype(np.int64) + _PRECISION_OFFSET, 0)
    return Basis(codes, precisions)


def write_bases(out: Writer, bases: list[Basis]) -> None:
    """Their precisions, then the entries of all vectors of each precision together."""
    groups: dict[int, list[Array]] = {}
    for basis in filter(len, bases):
        precisions = basis.precisions.tolist()
        out.natural(precisions[0], 2)
        # How many vectors have each precision, downward.
        for count in np.bincount(precisions[0] - basis.precisions).tolist():
            out.natural(count, 1)
        for index, precision in enumerate(precisions):
            groups.setdefault(precision, []).append(basis.codes[index, index:])
    for precision in sorted(groups):
        write_integers(out, np.concatenate(groups[precision]))


def read_bases(source: Reader, shapes: list[tuple[int, int]]) -> list[Basis]:
    """Bases of these (count of vectors, length of axis)."""
    bases = []
    groups: dict[int, list[Array]] = {}
    for count, length in shapes:
        codes = np.zeros((count, length), np.int32)
        precisions: list[int] = []
        precision = source.natural(2, most=_MOST_PRECISION) if count else 0
        while len(precisions) < count:
            require(precision >= 0, "a precision is negative")
            precisions += [precision] * source.natural(1, most=count - len(precisions))
            precision -= 1
        for index, precision in enumerate(precisions):
            groups.setdefault(precision, []).append(codes[index, index:])
        bases.append(Basis(codes, np.array(precisions, np.int64)))
    for precision in sorted(groups):
        entries, at = read_integers(source, sum(map(len, groups[precision]))), 0
        for row in groups[precision]:
            row[:] = entries[at : at + len(row)]
            at += len(row)
    return bases
