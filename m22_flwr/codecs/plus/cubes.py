"""Weight tensors as cubes of taps × rows × columns, with an optional DCT over the taps."""

import math
from dataclasses import dataclass, replace
from functools import cache, reduce

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.codecs.plus.water import TINY

_MOST_TAPS = 256
# Smaller tensors cannot pay for scales of their own, and share one matrix with the long vectors.
_LEAST_OWN_SIZE = 64
#: A dense layer that follows a flattened image has taps too: a square of at most this side.
MOST_FOLD = 8
_FOLD_SAMPLE = 1 << 15
# A fold must save this many bits for each value, at high rates, to be believed.
_LEAST_FOLD_GAIN = 0.04


@dataclass(frozen=True)
class Cube:
    """How one tensor, or the pool of small ones, is laid out."""

    names: tuple[str, ...]
    kernel: tuple[int, ...]
    rows: int
    columns: int
    #: Keras and Flax store a kernel's taps first, torch last.
    taps_first: bool = False
    pooled: bool = False
    dct: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        return math.prod(self.kernel), self.rows, self.columns

    @property
    def foldable(self) -> bool:
        return self.shape[0] == 1 and not self.pooled

    def folded(self, side: int) -> "Cube":
        """This matrix with each `side`² neighbouring columns as one column's taps."""
        return replace(self, kernel=(side, side), columns=self.columns // side**2, taps_first=False)

    def by_tap(self, tensors: Tensors) -> Array:
        """The values as a matrix with a row for each tap. A view, but for the pool."""
        if self.pooled:
            parts = [tensors[name].ravel() for name in self.names]
            padding = self.rows * self.columns - sum(map(len, parts))
            return np.concatenate([*parts, np.zeros(padding, np.float32)])[None]
        tensor, taps = tensors[self.names[0]], self.shape[0]
        return tensor.reshape(taps, -1) if self.taps_first else tensor.reshape(-1, taps).T

    def tap_basis(self) -> Array:
        return _dct(self.kernel) if self.dct else np.eye(self.shape[0], dtype=np.float32)

    def gather(self, tensors: Tensors, scale: float) -> Array:
        """A new array of `shape`: the tensor times `scale`, in the basis of the taps."""
        basis, values = self.tap_basis() * np.float32(scale), self.by_tap(tensors)
        cube: Array = basis @ values if len(basis) > 1 else basis * values
        return cube.reshape(self.shape)

    def scatter(self, cube: Array, like: Tensors) -> dict[str, Array]:
        """The inverse of `gather` with a scale of 1, as flat tensors."""
        values = cube.reshape(len(cube), -1)
        if len(cube) > 1:
            basis = self.tap_basis()
            values = basis.T @ values if self.taps_first else values.T @ basis
        ends = np.cumsum([like[name].size for name in self.names])
        return dict(zip(self.names, np.split(values.ravel(), ends), strict=False))


def cubes_of(weights: Tensors) -> list[Cube]:
    """The cubes that the shapes alone dictate."""
    cubes, pool = [], []
    for name, tensor in weights.items():
        shape = tensor.shape
        if tensor.ndim < 2 or tensor.size < _LEAST_OWN_SIZE:
            pool.append(name)
        elif math.prod(shape[2:]) <= min(math.prod(shape[:-2]), _MOST_TAPS):
            cubes.append(Cube((name,), shape[2:], shape[0], shape[1]))
        elif math.prod(shape[:-2]) <= _MOST_TAPS:
            cubes.append(Cube((name,), shape[:-2], shape[-2], shape[-1], taps_first=True))
        else:
            cubes.append(Cube((name,), (), shape[0], tensor.size // shape[0]))
    if pool:
        size = sum(weights[name].size for name in pool)
        columns = math.isqrt(size)
        cubes.append(Cube(tuple(pool), (), -(-size // columns), columns, pooled=True))
    return cubes


def adapted(cube: Cube, tensors: Tensors) -> Cube:
    """The cube with the fold and the DCT that gather this tensor's energy best, if any do."""
    if cube.pooled:
        return cube
    values = cube.by_tap(tensors)
    if not cube.foldable:
        sample = values[:, :: values.size // _FOLD_SAMPLE | 1]
        return replace(cube, dct=_dct_gain(sample, cube.kernel) > 0)
    sample = values.reshape(cube.rows, -1)[:: values.size // _FOLD_SAMPLE + 1]
    gains = {
        side: _dct_gain(sample.reshape(-1, side**2).T, (side, side))
        for side in range(2, MOST_FOLD + 1)
        if cube.columns % side**2 == 0
    }
    side = max(gains, key=gains.__getitem__, default=0)
    return replace(cube.folded(side), dct=True) if gains.get(side, 0) > _LEAST_FOLD_GAIN else cube


def _dct_gain(by_tap: Array, kernel: tuple[int, ...]) -> float:
    """The bits for each value that a DCT saves at high rates."""
    sample = by_tap.astype(np.float64)
    gram, basis = sample @ sample.T, _dct(kernel)
    floor = 1e-3 * gram.trace() / len(gram) + TINY**3
    before, after = gram.diagonal(), np.sum(basis @ gram * basis, axis=1)
    return float(np.mean(np.log2((before + floor) / (after + floor)))) / 2


@cache
def _dct(kernel: tuple[int, ...]) -> Array:
    """The orthonormal DCT-II along every axis of a kernel, as one matrix."""
    factors = [np.ones((1, 1))]
    for length in kernel:
        index = np.arange(length)
        matrix = np.cos(np.pi * index[:, None] * (index + 0.5) / length)
        factors.append(matrix / np.linalg.norm(matrix, axis=1, keepdims=True))
    return reduce(np.kron, factors).astype(np.float32)
