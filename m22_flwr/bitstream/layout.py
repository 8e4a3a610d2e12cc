"""A model's layout: its names, shapes and dtypes. Both ends know it, so only a hash travels."""

import ast
import hashlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib import format as npy

from m22_flwr.arrays import AnyTensor, Array, Layout, Shaped, Tensors

_FLOATS = ("float16", "float32", "float64", "bfloat16")
#: The dtypes that can travel. A dtype's code is its index here.
DTYPES = (*_FLOATS, "bool", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))


def is_float(dtype: np.dtype[Any]) -> bool:
    return dtype_name(dtype) in _FLOATS


def is_number(dtype: np.dtype[Any]) -> bool:
    """Whether it is one of `DTYPES`."""
    return dtype_name(dtype) in DTYPES


def is_float8(dtype: np.dtype[Any]) -> bool:
    """A checkpoint may have such values, but Flower cannot send them."""
    return dtype_name(dtype).startswith("float8")


@lru_cache(maxsize=256)
def dtype_name(dtype: np.dtype[Any]) -> str:
    """NumPy builds `dtype.name` anew each time, in Python."""
    return dtype.name


def cast(tensor: Array, dtype: np.dtype[Any]) -> Array:
    """`tensor` in another dtype, with one defined result for every value on every machine.

    Averaging turns a counter into float64, and the client turns it back.
    """
    if tensor.dtype == dtype:
        return tensor
    if is_float(tensor.dtype) and not is_float(dtype):
        whole = np.trunc(np.nan_to_num(tensor.astype(np.float64)))
        tensor = np.asarray(np.clip(whole, -(2.0**62), 2.0**62)).astype(np.int64)
    with np.errstate(over="ignore"):
        return tensor.astype(dtype)


def float_count(model: Layout) -> int:
    """The d of a rate: how many floating-point values the model has."""
    return sum(tensor.size for tensor in model.values() if is_float(tensor.dtype))


def dtype_named(name: str) -> np.dtype[Any]:
    if name.startswith(("bfloat16", "float8")):
        import ml_dtypes  # noqa: F401, late, as few models need it. It registers these names.
    return np.dtype(name)


@lru_cache(maxsize=16)
def float_limit(dtype: np.dtype[Any]) -> float:
    """The greatest finite value of a floating-point dtype."""
    return 255 * 2.0**120 if dtype_name(dtype) == "bfloat16" else float(np.finfo(dtype).max)


@lru_cache(maxsize=16)
def float_precision(dtype: np.dtype[Any]) -> tuple[float, float]:
    """The step of a floating-point dtype above 1, and above 0."""
    if dtype_name(dtype) == "bfloat16":
        return 2.0**-7, 2.0**-133
    return float(np.finfo(dtype).eps), float(np.finfo(dtype).smallest_subnormal)


@lru_cache(maxsize=1024)
def placeholder(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Read-only zeros that take no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)


def like_of(tensor: Shaped, dtype: np.dtype[Any] | None = None) -> Array:
    """A placeholder for `tensor`, or for the same in another dtype."""
    return placeholder(tensor.shape, dtype or tensor.dtype)


def in_wire_order(model: Mapping[str, AnyTensor]) -> dict[str, AnyTensor]:
    """Tensors by the length of their name, then the name, so that "9" comes before "10".

    The two ends may hold a model in different orders; this one is the same for both.
    """
    return {name: model[name] for name in sorted(model, key=lambda name: (len(name), name))}


def fingerprint(model: Layout) -> bytes:
    """Four bytes that tell this layout from another."""
    lines = (
        f"{name}\0{dtype_name(tensor.dtype)}\0{','.join(map(str, tensor.shape))}\n"
        for name, tensor in in_wire_order(model).items()
    )
    return hashlib.sha256("".join(lines).encode()).digest()[:4]


def layout_text(model: Layout) -> bytes:
    """Names, dtypes and shapes for a reader that does not know them, as NPY headers have them."""
    dtypes = (
        dtype_name(t.dtype) if is_number(t.dtype) else npy.dtype_to_descr(t.dtype)
        for t in model.values()
    )
    return repr([(n, d, t.shape) for (n, t), d in zip(model.items(), dtypes, strict=True)]).encode()


def layout_from_text(text: bytes, most_bytes: int = 1 << 62) -> dict[str, Array] | None:
    """Placeholders from `layout_text`, or None if it is unsound or describes over `most_bytes`.

    Placeholders take no memory, so only a caller that will allocate the tensors needs a limit.
    """
    layout = _parsed_layout(text)
    if layout is None or sum(max(t.nbytes, t.size) for t in layout.values()) > most_bytes:
        return None
    return dict(layout)


@lru_cache(maxsize=4)
def _parsed_layout(text: bytes) -> Tensors | None:
    layout = {}
    try:
        for name, descr, shape in ast.literal_eval(text.decode()):
            dtype = dtype_named(descr) if descr in DTYPES else npy.descr_to_dtype(descr)
            is_shape = type(shape) is tuple and all(type(side) is int for side in shape)
            if not (isinstance(name, str) and is_shape) or dtype.hasobject or dtype.shape:
                return None
            layout[name] = placeholder(shape, dtype)
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError, OverflowError):
        return None
    return layout


def to_bytes(tensor: Array) -> bytes:
    """The values in row-major order, little-endian. A dtype outside `DTYPES` states its order."""
    if not is_number(tensor.dtype):
        return tensor.tobytes()
    native = tensor.astype(tensor.dtype.newbyteorder("="), copy=False)
    width = tensor.dtype.itemsize
    return native.view(f"u{width}").astype(f"<u{width}", copy=False).tobytes()


def from_bytes(data: bytes, like: Tensors) -> dict[str, Array]:
    """The tensors of `like` from their `to_bytes`, one after another."""
    tensors, offset = {}, 0
    for name, tensor in like.items():
        width = tensor.dtype.itemsize
        if is_number(tensor.dtype):
            words = np.frombuffer(data, f"<u{width}", tensor.size, offset).astype(f"u{width}")
            values = (
                words != 0 if tensor.dtype == bool else words.view(tensor.dtype.newbyteorder("="))
            )
        else:
            values = np.frombuffer(data, tensor.dtype, tensor.size, offset).copy()
        tensors[name] = values.astype(tensor.dtype, copy=False).reshape(tensor.shape)
        offset += tensor.nbytes
    return tensors
