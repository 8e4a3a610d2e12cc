"""Digests of the server's tensors, and a node's search for them among its own.

The server names only tensors that it has, and the node says yes or no to each. So the server
learns nothing about any other tensor of the node.
"""

import hashlib
import os
import sys
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import (
    dtype_named,
    is_float,
    is_float8,
    is_number,
    layout_from_text,
    layout_text,
    placeholder,
    to_bytes,
)
from m22_flwr.bitstream.stream import inflate, require
from m22_flwr.bitstream.varint import read_varint, varint
from m22_flwr.store.experts import stacked_experts
from m22_flwr.store.lazy import Tensor, blocks, retyped
from m22_flwr.store.npy import typed
from m22_flwr.store.safetensors import read_safetensors

#: Arrays or tensors, by name or by place. Or the path of a safetensors file or folder.
GivenBase: TypeAlias = Mapping[str, Any] | Sequence[Any] | str | os.PathLike[str]

_DIGEST_BYTES = 8
_MOST_LAYOUT_BYTES = 1 << 24
_RAW_DEFLATE = -15
# A server may have loaded the same weights through one of these dtypes. None leaves them alone.
_ROUNDINGS = (None, "bfloat16", "float16")


def digest(tensor: Tensor) -> bytes:
    """The start of the SHA-256 of the values, little-endian and in row-major order."""
    hashed = hashlib.sha256()
    for block in blocks(tensor):
        hashed.update(to_bytes(block))
    return hashed.digest()[:_DIGEST_BYTES]


@dataclass(frozen=True)
class Listing:
    """Tensors by name: the shape and dtype of each in `layout`, and its digest."""

    layout: Tensors
    digests: Mapping[str, bytes]

    @classmethod
    def of(cls, model: Tensors) -> Self:
        """The tensors of `model` that hold numbers."""
        numbers = {name: t for name, t in model.items() if is_number(t.dtype)}
        layout = {name: placeholder(t.shape, t.dtype) for name, t in numbers.items()}
        return cls(layout, {name: digest(t) for name, t in numbers.items()})

    def only(self, names: Iterable[str]) -> Self:
        layout = {name: self.layout[name] for name in names}
        return type(self)(layout, {name: self.digests[name] for name in layout})

    def pack(self) -> bytes:
        if not self.layout:
            return b""
        text = zlib.compress(layout_text(self.layout), 9, _RAW_DEFLATE)
        return b"".join([varint(len(text)), text, *self.digests.values()])

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        if not data:
            return cls({}, {})
        length, start = read_varint(data, 0)
        text, digests = data[start : start + length], data[start + length :]
        layout = layout_from_text(inflate(text, _MOST_LAYOUT_BYTES)) or {}
        require(len(digests) == _DIGEST_BYTES * len(layout), "its digests do not fit its layout")
        starts = range(0, len(digests), _DIGEST_BYTES)
        found = (digests[at : at + _DIGEST_BYTES] for at in starts)
        return cls(layout, dict(zip(layout, found, strict=True)))

    def find(self, own: Iterable[Tensor]) -> dict[str, Tensor]:
        """The listed tensors that are among `own`, under whatever name, place or dtype."""
        wanted: dict[tuple[int, ...], dict[np.dtype[Any], dict[bytes, list[str]]]] = {}
        for name, like in self.layout.items():
            if is_number(like.dtype):
                by_dtype = wanted.setdefault(like.shape, {})
                by_dtype.setdefault(like.dtype, defaultdict(list))[self.digests[name]].append(name)
        found: dict[str, Tensor] = {}
        roundings = list(_ROUNDINGS)
        for tensor in own:
            for dtype, names in wanted.get(tensor.shape, {}).items():
                for rounding, converted in _conversions(tensor, dtype, roundings):
                    if equals := names.get(digest(converted)):
                        found |= dict.fromkeys(equals, converted)
                        # The next tensor has most likely been rounded as this one.
                        roundings = [rounding, *(each for each in roundings if each != rounding)]
                        break
        return {name: found[name] for name in self.layout if name in found}


def _conversions(
    tensor: Tensor, dtype: np.dtype[Any], roundings: Iterable[str | None]
) -> Iterator[tuple[str | None, Tensor]]:
    """Each way in which a server may have got from `tensor` to one of `dtype`."""
    is_wide = (
        is_float(tensor.dtype) and is_float(dtype) and min(tensor.itemsize, dtype.itemsize) > 2
    )
    for rounding in roundings if _has_values(tensor) else ():
        if rounding is None:
            yield rounding, retyped(tensor, dtype)
        elif is_wide:
            yield rounding, retyped(retyped(tensor, dtype_named(rounding)), dtype)


def _has_values(tensor: Tensor) -> bool:
    return is_number(tensor.dtype) or is_float8(tensor.dtype)


def loadable(given: object) -> dict[str, Tensor]:
    """All tensors that a model may have after loading a user's base. Raises as `as_arrays`."""
    arrays = {name: tensor for name, tensor in as_arrays(given).items() if _has_values(tensor)}
    return {**arrays, **stacked_experts(arrays)}


def as_arrays(given: object) -> dict[str, Array]:
    """A user's base, by name or by place. A tensor that NumPy cannot hold is left out.

    Raises:
        TypeError: If `given` is no mapping, list or path.
        SettingsError: If the path cannot be read.
    """
    if isinstance(given, str | os.PathLike):
        return read_safetensors(Path(given))
    if not isinstance(given, Mapping | list | tuple):
        raise TypeError(
            "a base is a mapping or a list of arrays, such as model.state_dict(), or the path of "
            f"a safetensors file or folder, not {type(given).__name__}"
        )
    arrays = {}
    for name, value in given.items() if isinstance(given, Mapping) else enumerate(given):
        # Such as one on torch's meta device, which has no values, or a sparse one.
        with suppress(TypeError, ValueError, RuntimeError):
            arrays[str(name)] = _as_array(value)
    return arrays


def _as_array(value: Any) -> Array:
    """The values of an array of NumPy, torch or Flower. Those in main memory are not copied."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        if str(value.dtype) == "torch.bfloat16":  # torch gives NumPy its bits, but not its values.
            bits: Array = value.view(sys.modules["torch"].int16).numpy()
            return bits.view(dtype_named("bfloat16"))
        if str(value.dtype).startswith("torch.float8"):
            value = value.float()
    return typed(np.asarray(value.numpy() if hasattr(value, "numpy") else value))
