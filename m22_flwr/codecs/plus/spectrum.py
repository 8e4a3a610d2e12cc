"""The leading eigenvectors of a cube's Gram matrix along one axis."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from m22_flwr.arrays import Array

#: No axis has more reflections than this, which bounds the work for each value.
MOST_VECTORS = 256
# A longer axis gets a randomised, partial decomposition.
_LONGEST_EXACT = 128
# Past this many times the rank, the Gram matrix costs more than multiplying by the cube twice.
_LONGEST_GRAM = 8


@dataclass(frozen=True)
class Spectrum:
    """Variances for each value, along an axis."""

    #: Of each slice, as the axis stands.
    diagonal: Array
    #: Along the leading eigenvectors, descending.
    leading: Array
    #: Those eigenvectors, as columns.
    vectors: Array

    def variances(self, count: int | None = None) -> Array:
        """Of each slice, once the first `count` eigenvectors have slices of their own."""
        leading = self.leading[:count]
        count, length = len(leading), len(self.diagonal)
        rest = np.maximum(self.diagonal - self.vectors[:, :count] ** 2 @ leading, 0)
        # The slices that the eigenvectors displace are spread over the others.
        rest = rest[count:] + rest[:count].sum() / max(length - count, 1)
        return np.concatenate([leading, rest])


def slices(cube: Array, axis: int) -> Array:
    """A view of the cube as a stack of matrices whose rows run along `axis`."""
    taps, _, columns = cube.shape
    return (cube.reshape(1, taps, -1), cube, cube.reshape(1, -1, columns).mT)[axis]


def spectrum_of(cube: Array, axis: int, count: int) -> Spectrum:
    """The `count` leading eigenvectors along an axis, or just its diagonal for a count of 0."""
    stack, length = slices(cube, axis), cube.shape[axis]
    share = length / cube.size
    if count and length <= max(_LONGEST_GRAM * count, _LONGEST_EXACT):
        gram = sum((matrix @ matrix.T for matrix in stack), np.zeros((length, length), np.float32))
        diagonal, times_gram = gram.diagonal(), gram.__matmul__
    else:
        diagonal, times_gram = np.einsum("sij,sij->i", stack, stack), partial(_times_gram, stack)
    if not count:
        values, vectors = np.zeros(0), np.zeros((length, 0), np.float32)
    elif length <= _LONGEST_EXACT:
        values, vectors = np.linalg.eigh(gram)
    else:
        # Subspace iteration (Halko, Martinsson and Tropp, 2011), from a fixed seed.
        span = np.random.default_rng(0).standard_normal((length, count), np.float32)
        for _ in range(2):
            span = _orthonormal(times_gram(span))
        image = times_gram(span)
        values, turn = np.linalg.eigh(span.T @ image)
        vectors = span @ turn
    leading = np.maximum(values[::-1][:count].astype(np.float64), 0) * share
    return Spectrum(
        diagonal.astype(np.float64) * share, leading, vectors[:, ::-1][:, :count].copy()
    )


def _times_gram(stack: Array, span: Array) -> Array:
    return sum((matrix @ (matrix.T @ span) for matrix in stack), np.zeros_like(span))


def _orthonormal(span: Array) -> Array:
    """By Cholesky, several times quicker than QR. The ridge lets it pass a span of low rank."""
    wide = span.astype(np.float64)
    gram = wide.T @ wide
    gram[np.diag_indices_from(gram)] += 1e-13 * gram.trace() + 1e-200
    orthonormal: Array = wide @ np.linalg.inv(np.linalg.cholesky(gram)).T
    return orthonormal.astype(np.float32)
