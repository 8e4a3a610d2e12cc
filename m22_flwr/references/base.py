"""Digests of the server's tensors, and a node's search for them among its own.

The server names only tensors that it has, and the node says yes or no to each. So the server
learns nothing about any other tensor of the node.
"""

import hashlib
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import (
    is_number,
    layout_from_text,
    layout_text,
    placeholder,
    to_bytes,
)
from m22_flwr.bitstream.stream import require
from m22_flwr.bitstream.varint import read_varint, varint
from m22_flwr.codecs.tensors.exact import inflate
from m22_flwr.model.difference import cast

_DIGEST_BYTES = 8
_MOST_LAYOUT_BYTES = 1 << 24
_RAW_DEFLATE = -15
# A listing holds placeholders, which take no memory however large they are.
_ANY_SIZE = 1 << 62


def digest(tensor: Array) -> bytes:
    """The start of the SHA-256 of the values, little-endian and in row-major order."""
    return hashlib.sha256(to_bytes(tensor)).digest()[:_DIGEST_BYTES]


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
        layout = layout_from_text(inflate(text, _MOST_LAYOUT_BYTES), _ANY_SIZE) or {}
        require(len(digests) == _DIGEST_BYTES * len(layout), "its digests do not fit its layout")
        starts = range(0, len(digests), _DIGEST_BYTES)
        found = (digests[at : at + _DIGEST_BYTES] for at in starts)
        return cls(layout, dict(zip(layout, found, strict=True)))

    def find(self, own: Iterable[Array]) -> dict[str, Array]:
        """The listed tensors that are among `own`, under whatever name, place or dtype."""
        dtypes: dict[tuple[int, ...], set[np.dtype[Any]]] = defaultdict(set)
        for like in self.layout.values():
            if is_number(like.dtype):
                dtypes[like.shape].add(like.dtype)
        held = {}
        for tensor in own:
            for dtype in dtypes[tensor.shape] if is_number(tensor.dtype) else ():
                converted = cast(tensor, dtype)
                held[tensor.shape, dtype, digest(converted)] = converted
        wanted = {name: (t.shape, t.dtype, self.digests[name]) for name, t in self.layout.items()}
        return {name: held[key] for name, key in wanted.items() if key in held}


def aligned(base: Tensors, model: Tensors) -> dict[str, Array]:
    """The tensors of `base` that `model` has too, under its names and in its dtypes.

    If the two share no name, as a list and a mapping do not, they are paired in order.
    """
    if base.keys().isdisjoint(model):
        base = dict(zip(model, base.values(), strict=False))
    return {
        name: cast(base[name], tensor.dtype)
        for name, tensor in model.items()
        if name in base
        and base[name].shape == tensor.shape
        and is_number(base[name].dtype)
        and is_number(tensor.dtype)
    }


def as_arrays(given: object) -> dict[str, Array]:
    """A user's mapping or list of arrays, by name or by place. They may be torch's or Flower's."""
    if isinstance(given, Mapping):
        return {str(name): _as_array(value) for name, value in given.items()}
    if isinstance(given, list | tuple):
        return {str(place): _as_array(value) for place, value in enumerate(given)}
    raise TypeError(
        f"a base is a mapping or a list of arrays, such as model.state_dict(), not "
        f"{type(given).__name__}"
    )


def _as_array(value: Any) -> Array:
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        if str(value.dtype) == "torch.bfloat16":  # NumPy lacks it, and float32 holds it exactly.
            value = value.float()
    return np.asarray(value.numpy() if hasattr(value, "numpy") else value)
