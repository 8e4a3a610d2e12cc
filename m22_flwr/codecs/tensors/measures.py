"""Measures of models: their layouts, checksums, sizes and distances."""

import math
import zlib
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from m22_flwr.arrays import Array, Layout, Tensors
from m22_flwr.bitstream.layout import is_float
from m22_flwr.codecs.tensors.inputs import MAX_MAGNITUDE, computable, is_moderate
from m22_flwr.store.lazy import Lazy, Tensor, blocks, reader

TINY_BYTES = 16_384
_GOLDEN = (math.sqrt(5) - 1) / 2
# So many products sum to six digits in single precision. BLAS gives no more to a second thread, so
# the sum does not depend on the threads.
_CHUNK = 1 << 13


class Extent(NamedTuple):
    """The least and the greatest of a tensor's values, or NaN, and the share that is zero."""

    low: float
    high: float
    zero_share: float

    @classmethod
    def of(cls, tensor: Array) -> "Extent":
        lows, highs, zeros = [], [], 0
        for block in map(computable, blocks(tensor)):
            lows.append(block.min())
            highs.append(block.max())
            zeros += int(np.count_nonzero(block == 0))
        low, high = reduce(np.minimum, lows), reduce(np.maximum, highs)
        return cls(float(low), float(high), zeros / tensor.size)


def layout(model: Tensors) -> dict[str, tuple[int, ...]]:
    """Names and shapes. Dtypes are no part of it, since averaging turns integers into floats."""
    return {name: tensor.shape for name, tensor in model.items()}


def layout_difference(reply: Tensors, sent: Tensors) -> str | None:
    """One way in which the layout of `reply` is not that of `sent`, in words, or None."""
    for name, tensor in sent.items():
        if name not in reply:
            return f"{name!r} is missing"
        if reply[name].shape != tensor.shape:
            return f"{name!r} has shape {reply[name].shape}, not {tensor.shape}"
    return next((f"{name!r} is new" for name in reply if name not in sent), None)


def layout_checksum(model: Tensors) -> int:
    """A CRC-32 of the layout, whatever the order of the tensors."""
    return zlib.crc32(repr(sorted(layout(model).items())).encode())


def content_checksum(model: Tensors) -> int:
    """A CRC-32 of the values, whatever the order of the tensors."""
    checksum = 0
    for name in sorted(model):
        checksum = zlib.crc32(model[name].ravel().view(np.uint8).data, checksum)
    return checksum


def is_identical(first: Tensor, second: Tensor) -> bool:
    """Whether two tensors are the same bit for bit, so that NaN equals NaN."""
    if (first.shape, first.dtype) != (second.shape, second.dtype):
        return False
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        if sample(first, 16).tobytes() != sample(second, 16).tobytes():
            return False
        if first.__array_interface__ == second.__array_interface__:  # The same memory.
            return True
    pairs = zip(blocks(first), blocks(second), strict=True)
    return all(np.array_equal(one.view(np.uint8), other.view(np.uint8)) for one, other in pairs)


def raw_bytes(model: Layout) -> int:
    """The size of the values alone."""
    return sum(tensor.nbytes for tensor in model.values())


def is_tiny(model: Layout) -> bool:
    """Whether the floating-point tensors cost little more than Flower's own exchange."""
    return sum(tensor.nbytes for tensor in model.values() if is_float(tensor.dtype)) <= TINY_BYTES


def difference(minuend: Array, subtrahend: Array) -> Array:
    """A new array in at least single precision, as 16-bit arithmetic would lose small steps."""
    dtype = np.float64 if max(minuend.itemsize, subtrahend.itemsize) > 4 else np.float32
    with np.errstate(all="ignore"):
        return np.asarray(np.subtract(minuend, subtrahend, dtype=dtype))


def step_lengths(model: Tensors, start: Tensors) -> dict[str, float]:
    """How far each floating-point tensor is from `start`, but for those that have not moved."""
    floats = [name for name, tensor in model.items() if is_float(tensor.dtype)]
    moved = [name for name in floats if not np.array_equal(model[name], start[name])]
    steps = ((name, difference(model[name], start[name])) for name in moved)
    return {name: math.sqrt(dot(step, step)) for name, step in steps}


def dot(first: Array, second: Array) -> float:
    """The inner product. Single precision serves where it neither overflows nor underflows."""
    first, second = first.ravel(), second.ravel()
    if first.dtype == second.dtype == np.float64:
        return _dot_by_chunks(first, second)
    if first.dtype == second.dtype == np.float32:
        total = _dot_by_chunks(first, second)
        if 1e-25 < abs(total) < 1e35:
            return total
    return float(np.einsum("i,i->", first, second, dtype=np.float64)) if first.any() else 0.0


def _dot_by_chunks(first: Array, second: Array) -> float:
    whole = len(first) - len(first) % _CHUNK
    total = float(np.vdot(first[whole:], second[whole:])) if whole < len(first) else 0.0
    if whole:
        with np.errstate(all="ignore"):
            sums = np.vecdot(*(each[:whole].reshape(-1, _CHUNK) for each in (first, second)))
        total += sum(sums.tolist())
    return total


def energy(tensor: Tensor) -> float:
    """The sum of squares."""
    if isinstance(tensor, Lazy):
        return sum(dot(block, block) for block in blocks(tensor))
    flat = tensor.ravel()
    return dot(flat, flat)


def norm(tensor: Array) -> float:
    """The Euclidean norm."""
    return math.sqrt(energy(tensor))


def weighted_median(pairs: Sequence[tuple[float, int]]) -> float:
    """Of (value, weight) pairs. 0 if there are none."""
    if not pairs:
        return 0.0
    values, weights = zip(*sorted(pairs), strict=True)
    ends = np.cumsum(weights)
    return float(values[int(np.searchsorted(ends, ends[-1] / 2, "right"))])


def head(tensor: Tensor, count: int) -> Array:
    """The first values of a tensor, which a stream gives without making the rest."""
    return reader(tensor)(0, min(count, tensor.size))


def sample(tensor: Array, count: int) -> Array:
    """Up to `count` values, evenly spread, and in time with no row length."""
    if tensor.size <= count:
        return tensor.flatten()
    places = _places(tensor.size, count)
    values: Array = tensor.take(places) if tensor.flags.c_contiguous else tensor.flat[places]
    return values


def finite_sample(tensor: Array, count: int) -> Array:
    """The same in double precision, with zeros in place of extreme values."""
    seen = sample(tensor, count)
    is_plain, seen = is_moderate(seen), seen.astype(np.float64)
    return seen if is_plain else np.where(np.abs(seen) < MAX_MAGNITUDE, seen, 0)


@lru_cache(maxsize=512)
def _places(size: int, count: int) -> Array:
    return (np.arange(count) * _GOLDEN % 1 * size).astype(np.int64)
