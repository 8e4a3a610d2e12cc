"""One tensor as the bytes of `np.save`, which is how Flower holds it. No step makes two copies."""

import ctypes
import io
import math
import mmap
import sys
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib import format as npy

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import dtype_named, in_wire_order, is_number
from m22_flwr.store.lazy import Lazy, Stream, Tensor, blocks

_LONGEST_HEADER = 1 << 14
# Bytes. From this size on, NumPy asks for huge pages too.
_LARGE = 1 << 22
_HEADER_READERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}


def view(data: bytes) -> Array:
    """A read-only array on the NPY bytes `data`, with no copy. Raises ValueError if it is none."""
    try:
        width = 2 if data[6] == 1 else 4
        end = 8 + width + int.from_bytes(data[8 : 8 + width], "little")
        shape, fortran, dtype = _parsed_header(data[: min(end, _LONGEST_HEADER)])
        flat = np.frombuffer(data, dtype, math.prod(shape), end)
    except Exception as error:  # NumPy's header parser lets many kinds through.
        raise ValueError(f"not a NumPy array: {error}") from error
    return typed(flat.reshape(shape, order="F" if fortran else "C"))


def typed(tensor: Array) -> Array:
    """`tensor` with its true dtype: NPY stores bfloat16 as two bytes of no type."""
    return tensor.view(dtype_named("bfloat16")) if tensor.dtype == np.dtype("V2") else tensor


def to_npy(tensor: Tensor) -> bytes:
    """The bytes that `np.save` gives. For a `view`, they are the very bytes under it."""
    if not isinstance(tensor, Lazy):
        tensor = np.asarray(tensor)
    if not is_number(tensor.dtype) or not (isinstance(tensor, Lazy) or tensor.flags.c_contiguous):
        stream = io.BytesIO()
        np.save(stream, np.asarray(tensor), allow_pickle=False)
        return stream.getvalue()
    header = _header(tensor.dtype, tensor.shape)
    data = _bytes_under(tensor)
    if data and len(data) == len(header) + tensor.nbytes and data.startswith(header):
        return data
    stream = _buffer(len(header) + tensor.nbytes)
    stream.write(header)
    stream.writelines(block.view(np.uint8).data for block in blocks(tensor))
    return stream.getvalue()  # This hands over the stream's own buffer.


def serialised(model: Stream) -> dict[str, bytes]:
    """`to_npy` for each tensor."""
    found = {name: to_npy(tensor) for name, tensor in in_wire_order(model).items()}
    return {name: found[name] for name in model}


def detached(model: Stream) -> dict[str, Array]:
    """`model` as views of its NPY bytes. It then needs no file, and Flower no copy of it."""
    return {name: view(data) for name, data in serialised(model).items()}


def _buffer(size: int) -> io.BytesIO:
    """A stream of so many zeros, to write over. On Linux, a large one asks for huge pages.

    The faults of ordinary pages take three times as long as the writing.
    """
    stream = io.BytesIO(bytes(size))
    if sys.platform == "linux" and size >= _LARGE:
        with stream.getbuffer() as memory:
            address = np.frombuffer(memory, np.uint8).ctypes.data
        skipped = -address % mmap.PAGESIZE
        length = (size - skipped) // mmap.PAGESIZE * mmap.PAGESIZE
        start = ctypes.c_void_p(address + skipped)
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(length), mmap.MADV_HUGEPAGE)
    return stream


def _bytes_under(tensor: Tensor) -> bytes | None:
    """The bytes that end with all values of `tensor`, if it is a view of some."""
    owner: object = tensor
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if not (isinstance(owner, bytes) and isinstance(tensor, np.ndarray)):
        return None
    end = np.frombuffer(owner, np.uint8).ctypes.data + len(owner)
    return owner if tensor.ctypes.data + tensor.nbytes == end else None


@lru_cache(maxsize=1024)
def _parsed_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    stream = io.BytesIO(header)
    return _HEADER_READERS[npy.read_magic(stream)](stream)


@lru_cache(maxsize=1024)
def _header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    stream = io.BytesIO()
    fields = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(stream, fields)
    return stream.getvalue()
