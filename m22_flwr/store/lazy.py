"""Tensors that need never be whole.

A large model does not fit into memory twice. So a step such as a difference, a sketch or a decode
gives a `Lazy`: a shape, a dtype, and a way to read any range of its values. The last step pulls
one block through all of them at a time, and the block stays in the core's cache on its way.

Read a model's tensors in wire order. A payload's decoder then does nothing twice.
"""

import mmap
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import cast, in_wire_order, like_of

#: Values. In float32, a block and its result fit into the second cache of a core.
BLOCK = 1 << 16

#: Gives the values from one flat place up to another. The result must not be changed.
Read: TypeAlias = Callable[[int, int], Array]


class Lazy:
    """A tensor with the shape and dtype of `like`. `np.asarray` makes it whole.

    `open` gives the function that reads it. What that function remembers goes with it.
    """

    def __init__(self, like: Array, open: Callable[[], Read]) -> None:
        self.open = open
        self.shape, self.ndim, self.size = like.shape, like.ndim, like.size
        self.dtype, self.itemsize, self.nbytes = like.dtype, like.itemsize, like.nbytes

    def __len__(self) -> int:
        return int(self.shape[0])

    def __array__(self, dtype: np.dtype[Any] | None = None, copy: bool | None = None) -> Array:
        whole, at = np.empty(self.size, dtype or self.dtype), 0
        for block in blocks(self):
            whole[at : at + len(block)] = block
            at += len(block)
        return whole.reshape(self.shape)


Tensor: TypeAlias = Array | Lazy
#: A model or an update, of which any tensor may be lazy.
Stream: TypeAlias = Mapping[str, Tensor]


def reader(tensor: Tensor) -> Read:
    """The function that reads ranges of `tensor`, in row-major order."""
    if isinstance(tensor, Lazy):
        return np.errstate(all="ignore")(tensor.open())
    if tensor.size > 1 and not any(tensor.strides):  # A placeholder.
        return lambda start, stop: np.full(stop - start, tensor.flat[0])
    flat = tensor.reshape(-1) if tensor.flags.c_contiguous else tensor.ravel()
    if (file := _mapped_file(flat)) is not None:
        return lambda start, stop: _copy_and_unmap(flat[start:stop], file)
    return lambda start, stop: flat[start:stop]


def spans(size: int, step: int | None = None) -> Iterator[tuple[int, int]]:
    """The start and the stop of each block among so many values."""
    step = step or BLOCK
    return ((start, min(start + step, size)) for start in range(0, size, step))


def blocks(tensor: Tensor, step: int | None = None) -> Iterator[Array]:
    """All values of `tensor`, flat and in order. They must not be changed."""
    read = reader(tensor)
    return (read(start, stop) for start, stop in spans(tensor.size, step))


def rows_in(start: int, stop: int, length: int) -> tuple[slice, Array]:
    """The rows of this `length` that a range touches, and how many of its values each has."""
    top, bottom = start // length, -(-stop // length)
    return slice(top, bottom), np.diff((np.arange(top, bottom + 1) * length).clip(start, stop))


def is_at_hand(*tensors: Tensor) -> bool:
    """Whether these are so small that laziness would only cost time."""
    return all(not isinstance(each, Lazy) and each.size <= BLOCK for each in tensors)


def blockwise(function: Callable[..., Array], like: Array, *inputs: Tensor) -> Tensor:
    """`function` of the `inputs`. It works on each value alone, and changes none of them."""
    if is_at_hand(*inputs):
        with np.errstate(all="ignore"):
            return np.asarray(function(*inputs))

    def open_all() -> Read:
        reads = [reader(each) for each in inputs]
        return lambda start, stop: function(*(read(start, stop) for read in reads))

    return Lazy(like, open_all)


def retyped(tensor: Tensor, dtype: np.dtype[Any]) -> Tensor:
    """`cast`, by blocks."""
    if tensor.dtype == dtype:
        return tensor
    return blockwise(lambda block: cast(block, dtype), like_of(tensor, dtype), tensor)


def deferred(make: Callable[[], Array], like: Array) -> Lazy:
    """A tensor that can only be made whole. That is done when it is read, and anew each time."""
    return Lazy(like, lambda: reader(make()))


def whole(tensors: Stream) -> dict[str, Array]:
    """`tensors` as arrays. Those that are arrays already are not copied."""
    arrays = {name: np.asarray(tensor) for name, tensor in in_wire_order(tensors).items()}
    return {name: arrays[name] for name in tensors}


def _mapped_file(array: Array) -> mmap.mmap | None:
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    owner = owner.obj if isinstance(owner, memoryview) else None
    return owner if isinstance(owner, _PassingFile) else None


class _PassingFile(mmap.mmap):
    """A read-only file whose pages are given back. Another reading would map them again."""


def mapped(descriptor: int) -> Array:
    """The bytes of an open file. What has been read leaves the process."""
    return np.frombuffer(_PassingFile(descriptor, 0, access=mmap.ACCESS_READ), np.uint8)


def _copy_and_unmap(block: Array, file: mmap.mmap) -> Array:
    copy = block.copy()
    start = block.ctypes.data - np.frombuffer(file, np.uint8, 0).ctypes.data
    before = start % mmap.PAGESIZE
    with suppress(AttributeError, OSError, ValueError):  # Windows has no such call.
        file.madvise(mmap.MADV_DONTNEED, start - before, before + block.nbytes)
    return copy
