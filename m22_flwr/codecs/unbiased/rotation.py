"""A random orthogonal transform of a segment: signs, then a Walsh-Hadamard transform.

Every output is a sum of all inputs with random signs, so it is Gaussian whatever the inputs are,
unless a few of them hold most of the energy. A second pass, with new signs, mends that case.
"""

from functools import cache

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.noise import random_signs

# The transform is a Kronecker product of matrices of at most this order. Each product stays below
# the size at which BLAS starts threads of its own, which would fight those of the caller.
_ORDER, _COLUMNS = 16, 1024


def rotate(values: Array, out: Array, scale: float, seed: int, label: str, passes: int) -> None:
    """Write `values` times `scale`, padded with zeros to the length of `out` and rotated, to it."""
    length = len(out)
    for index in range(passes):
        signs = random_signs(seed, f"{label}:{index}", length, scale / length**0.5)
        signs[: len(values)] *= values
        signs[len(values) :] = 0
        values, scale = _hadamard(signs, out), 1.0


def unrotate(values: Array, out: Array, scale: float, seed: int, label: str, passes: int) -> None:
    """Write the inverse rotation of `values`, which it uses up, times `scale`, to `out`."""
    length = len(values)
    for index in range(passes - 1, 0, -1):
        values = _hadamard(values, np.empty_like(values)) * random_signs(
            seed, f"{label}:{index}", length, length**-0.5
        )
    signs = random_signs(seed, f"{label}:0", len(out), scale / length**0.5)
    np.multiply(_hadamard(values, np.empty_like(values))[: len(out)], signs, out=out)


def _hadamard(values: Array, out: Array) -> Array:
    """Sylvester's matrix of ±1 times `values`, which it uses up. Their length is a power of two.

    Each stage transforms along one digit of the index, from the lowest up.
    """
    lowest, *higher = _orders(len(values))
    rows = -1, min(len(values) // lowest, _COLUMNS), lowest
    np.matmul(values.reshape(rows), _matrix(lowest), out=out.reshape(rows))
    source, target, stride = out, values, lowest
    for order in higher:
        blocks, results = (_along_digit(each, order, stride) for each in (source, target))
        np.matmul(_matrix(order), blocks, out=results)
        source, target, stride = target, source, stride * order
    if source is not out:
        out[:] = source
    return out


def _along_digit(values: Array, order: int, stride: int) -> Array:
    """`values` as a stack of matrices, whose rows lie `stride` apart."""
    columns = min(stride, _COLUMNS)
    return values.reshape(-1, order, stride // columns, columns).swapaxes(1, 2)


@cache
def _orders(length: int) -> list[int]:
    if length <= _ORDER:
        return [length]
    return [_ORDER, *_orders(length // _ORDER)]


@cache
def _matrix(order: int) -> Array:
    index = np.arange(order)
    odd = np.bitwise_count(index[:, None] & index) & 1
    return np.where(odd, np.float32(-1), np.float32(1))
