"""What both ends of the uplink need to know about a model: named arrays."""

import math
import zlib
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from m22_flwr.codecs import is_float

Tensor: TypeAlias = NDArray[Any]
Model: TypeAlias = Mapping[str, Tensor]


def layout(model: Model) -> dict[str, tuple[int, ...]]:
    """Names and shapes. Dtypes are no part of it, since averaging turns integers into floats."""
    return {name: tensor.shape for name, tensor in model.items()}


def layout_difference(reply: Model, sent: Model) -> str | None:
    """One way in which the layout of `reply` is not that of `sent`, in words, or None."""
    for name, tensor in sent.items():
        if name not in reply:
            return f"{name!r} is missing"
        if reply[name].shape != tensor.shape:
            return f"{name!r} has shape {reply[name].shape}, not {tensor.shape}"
    return next((f"{name!r} is new" for name in reply if name not in sent), None)


def layout_checksum(model: Model) -> int:
    """A CRC-32 of the layout, whatever the order of the tensors."""
    return zlib.crc32(repr(sorted(layout(model).items())).encode())


def content_checksum(model: Model) -> int:
    """A CRC-32 of the values, whatever the order of the tensors."""
    checksum = 0
    for name in sorted(model):
        checksum = zlib.crc32(model[name].ravel().view(np.uint8).data, checksum)
    return checksum


def first_non_finite(model: Model) -> str | None:
    """The name of the first tensor that holds NaN or infinity, or None."""
    for name, tensor in model.items():
        if is_float(tensor.dtype) and not np.isfinite(tensor).all():
            return name
    return None


def raw_bytes(model: Model) -> int:
    """The size of the values alone."""
    return sum(tensor.nbytes for tensor in model.values())


def difference(minuend: Tensor, subtrahend: Tensor) -> Tensor:
    """A new array in at least single precision, as 16-bit arithmetic would lose small steps."""
    double = max(minuend.itemsize, subtrahend.itemsize) > 4
    return np.asarray(np.subtract(minuend, subtrahend, dtype=np.float64 if double else np.float32))


def norm(tensor: Tensor) -> float:
    """The Euclidean norm, summed in double precision without a double-precision copy."""
    flat = tensor.ravel()
    return math.sqrt(np.einsum("i,i->", flat, flat, dtype=np.float64))
