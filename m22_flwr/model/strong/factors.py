"""A matrix of low rank, and the strongest directions of an update.

A tensor of more axes counts as a matrix with a row for each index of its first axis. Sending an
update's top singular directions as factors is the idea of PowerSGD (Vogels and others, 2019).
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import placeholder
from m22_flwr.bitstream.noise import random_signs
from m22_flwr.codecs.tensors.measures import energy
from m22_flwr.store.lazy import BLOCK, Lazy, Tensor, blockwise, reader, spans

#: The most directions that are sent of one tensor.
MOST_RANK = 16
#: So many directions of an update are looked for.
SOUGHT_RANK = 8
_LEAST_SIDE = 32
# The first guess at the directions comes from one block of rows in so many.
_STRIDE = 4
# A direction with less of the strongest one's energy is rounding.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Factors:
    """The matrix `left @ right`, in float32."""

    left: Array
    right: Array

    @property
    def rank(self) -> int:
        return len(self.right)

    def energy(self) -> float:
        left, right = self.left.astype(np.float64), self.right.astype(np.float64)
        return float(((left.T @ left) * (right @ right.T)).sum())

    def times(self, weight: float) -> "Factors":
        return Factors(self.left, self.right * np.float32(weight))

    def tensor(self, shape: tuple[int, ...]) -> Lazy:
        """The product, in this shape."""
        columns = self.right.shape[1]

        def read(start: int, stop: int) -> Array:
            top, skipped = divmod(start, columns)
            rows = np.dot(self.left[top : -(-stop // columns)], self.right)
            block: Array = rows.ravel()[skipped : skipped + stop - start]
            return block

        return Lazy(placeholder(shape, np.dtype(np.float32)), lambda: read)

    def added_to(self, update: Tensor) -> Tensor:
        like = placeholder(update.shape, np.dtype(np.float32))
        # Each block of the product is new, so the sum may take its place.
        return blockwise(
            lambda u, own: np.add(u, own, out=own), like, update, self.tensor(update.shape)
        )

    def principal(self, most: int) -> "Factors":
        """The best `most` directions, the strongest first. Those of `right` have length 1."""
        basis, triangle = np.linalg.qr(self.right.T.astype(np.float64))
        left = self.left @ triangle.T
        turn = _axes(left)[1][:, :most]
        return Factors((left @ turn).astype(np.float32), (basis @ turn).T.astype(np.float32))


def joined(parts: Sequence[Factors]) -> Factors:
    """Their sum."""
    return Factors(np.hstack([f.left for f in parts]), np.vstack([f.right for f in parts]))


class FactorSum:
    """The factors of a round's replies, with their weights."""

    def __init__(self) -> None:
        self._parts: dict[str, list[tuple[Factors, float]]] = defaultdict(list)
        self._weight = 0.0

    def add(self, factors: Mapping[str, Factors], weight: float) -> None:
        if 0 < weight < math.inf:
            self._weight += weight
            for name, each in factors.items():
                self._parts[name].append((each, weight))

    def mean(self) -> dict[str, Factors]:
        return {
            name: joined([each.times(weight / self._weight) for each, weight in parts])
            for name, parts in self._parts.items()
        }


def may_factor(shape: tuple[int, ...]) -> bool:
    """Whether a tensor is a matrix whose factors are far smaller than itself, and cheap to read."""
    return (
        len(shape) > 1 and shape[0] >= _LEAST_SIDE and _LEAST_SIDE <= math.prod(shape[1:]) <= BLOCK
    )


def strongest(update: Tensor) -> tuple[Factors | None, float]:
    """About the top singular directions of a matrix, and its whole energy.

    This is subspace iteration, with one step on some of the rows and one on all of them.
    """
    columns = update.size // len(update)
    guess = random_signs(0, "directions", columns * SOUGHT_RANK).reshape(columns, SOUGHT_RANK)
    found = np.zeros((columns, SOUGHT_RANK))
    for rows in _row_blocks(update, _STRIDE):
        found += rows.T @ (rows @ guess)
    if not np.isfinite(found).all():
        return None, energy(update)
    guess = np.linalg.qr(found)[0].astype(np.float32) if found.any() else guess

    images, found, total = [], np.zeros_like(found), 0.0
    for rows in _row_blocks(update, 1):
        images.append(rows @ guess)
        found += rows.T @ images[-1]
        total += energy(rows)
    image = np.vstack(images).astype(np.float64)
    if not (found.any() and np.isfinite(found).all()):
        return None, total
    energies, turn = _axes(image)
    whitening = turn / np.sqrt(energies)
    projected = Factors(image @ whitening, (found @ whitening).T)
    return projected.principal(SOUGHT_RANK), total


def _axes(columns: Array) -> tuple[Array, Array]:
    """The energies of the orthogonal combinations of `columns`, falling, and their weights."""
    energies, turn = np.linalg.eigh(columns.T @ columns)
    is_real = energies > _NEGLIGIBLE * energies[-1]
    return energies[is_real][::-1], turn[:, is_real][:, ::-1]


def _row_blocks(update: Tensor, stride: int) -> Iterator[Array]:
    read, columns = reader(update), update.size // len(update)
    for start, stop in [*spans(update.size, BLOCK // columns * columns)][::stride]:
        yield read(start, stop).reshape(-1, columns).astype(np.float32, copy=False)
