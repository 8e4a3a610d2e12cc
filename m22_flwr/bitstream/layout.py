"""A model's layout: its names, shapes and dtypes. Both ends know it, so only a hash travels."""

import hashlib
from typing import Any

import numpy as np

from m22_flwr.arrays import Array, Tensors

_FLOATS = ("float16", "float32", "float64", "bfloat16")
#: The dtypes that can travel. A dtype's code is its index here.
DTYPES = (*_FLOATS, "bool", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))


def is_float(dtype: np.dtype[Any]) -> bool:
    return dtype.name in _FLOATS


def float_count(model: Tensors) -> int:
    """The d of a rate: how many floating-point values the model has."""
    return sum(tensor.size for tensor in model.values() if is_float(tensor.dtype))


def dtype_named(name: str) -> np.dtype[Any]:
    if name == "bfloat16":
        import ml_dtypes  # Late, as few models need it.

        bfloat16: np.dtype[Any] = np.dtype(ml_dtypes.bfloat16)
        return bfloat16
    return np.dtype(name)


def float_limit(dtype: np.dtype[Any]) -> float:
    """The greatest finite value of a floating-point dtype."""
    return 255 * 2.0**120 if dtype.name == "bfloat16" else float(np.finfo(dtype).max)


def placeholder(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Read-only zeros that take no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)


def in_wire_order(model: Tensors) -> dict[str, Array]:
    """Tensors by the length of their name, then the name, so that "9" comes before "10".

    The two ends may hold a model in different orders; this one is the same for both.
    """
    return {name: model[name] for name in sorted(model, key=lambda name: (len(name), name))}


def fingerprint(model: Tensors) -> bytes:
    """Four bytes that tell this layout from another."""
    lines = (
        f"{name}\0{tensor.dtype.name}\0{','.join(map(str, tensor.shape))}\n"
        for name, tensor in in_wire_order(model).items()
    )
    return hashlib.sha256("".join(lines).encode()).digest()[:4]


def to_bytes(tensor: Array) -> bytes:
    """The values in row-major order, little-endian."""
    native = tensor.astype(tensor.dtype.newbyteorder("="), copy=False)
    width = tensor.dtype.itemsize
    return native.view(f"u{width}").astype(f"<u{width}", copy=False).tobytes()


def from_bytes(data: bytes, like: Tensors) -> dict[str, Array]:
    """The tensors of `like` from their `to_bytes`, one after another."""
    tensors, offset = {}, 0
    for name, tensor in like.items():
        width = tensor.dtype.itemsize
        words = np.frombuffer(data, f"<u{width}", tensor.size, offset).astype(f"u{width}")
        values = words != 0 if tensor.dtype == bool else words.view(tensor.dtype.newbyteorder("="))
        tensors[name] = values.astype(tensor.dtype, copy=False).reshape(tensor.shape)
        offset += tensor.nbytes
    return tensors
