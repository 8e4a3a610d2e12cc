"""Tensors into a payload through a codec, within its budget, and out again."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import ClassVar, Protocol

import numpy as np

from m22_flwr.arrays import Array, Layout, Tensors
from m22_flwr.bitstream.container import MAGIC, Body, Container, least_version, unpack
from m22_flwr.bitstream.layout import fingerprint, float_count, in_wire_order, is_float, placeholder
from m22_flwr.bitstream.stream import require
from m22_flwr.codecs.tensors.exact import pack_exact, unpack_exact
from m22_flwr.codecs.tensors.extremes import is_finite
from m22_flwr.codecs.tensors.inputs import checked_floats
from m22_flwr.errors import BudgetError, CodecError, PayloadError, SettingsError

MAX_RATE = 64
#: A body with less room than this would carry next to nothing, so the budget is refused.
_MIN_BODY_BYTES = 32
# No payload of version 1 needs more than this, so a longer one is refused before it is read.
_MOST_BYTES_A_VALUE, _MOST_BYTES_A_TENSOR, _MOST_OTHER_BYTES = 64, 4096, 1 << 16


class Compressor(Protocol):
    """What a payload needs of a codec. `Codec` builds on this file, and documents each member."""

    name: ClassVar[str]
    lossless: ClassVar[bool]

    def budget(self, values: int) -> int | None: ...

    def compress(self, update: Tensors, budget: int | None) -> Body: ...

    @classmethod
    def decompress(cls, body: Body, like: Tensors) -> Tensors: ...


@dataclasses.dataclass(frozen=True, kw_only=True)
class MeasuredBody(Body):
    """A body whose codec knows the energy of each tensor's error, so that none need be decoded."""

    errors: Mapping[str, float] | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class PreviewedBody(Body):
    """A body whose encoder can tell what it decodes to, once, and sooner than a decoder could."""

    preview: Callable[[], Tensors]
    #: A codec that builds on this one may decode the same bytes to something else.
    maker: type[Compressor]


def seal(codec: Compressor, tensors: Tensors) -> bytes:
    """The payload of a bare update."""
    floats, exact = split_floats(tensors)
    floats = checked_floats(floats, lossless=codec.lossless)
    empty = Container(
        codec=codec.name,
        fingerprint=fingerprint(tensors),
        values=float_count(tensors),
        exact=pack_exact(exact),
        version=least_version(codec.name),
    )
    room = body_room(codec, empty)
    body = compress(codec, floats, room)
    if room is not None and body.size > room:
        raise over_budget(codec, empty, body.size)
    return dataclasses.replace(empty, body=body).pack()


def compress(codec: Compressor, update: Tensors, room: int | None) -> Body:
    """`codec.compress`, which may be a user's."""
    if not isinstance(body := codec.compress(update, room), Body):
        raise SettingsError(
            f"{type(codec).__name__}.compress returned {type(body).__name__}. "
            "It must return a Body, such as Body(values=data)."
        )
    return body


def opened(payload: bytes, reference: Layout) -> Container:
    """The parts of a payload that was made for a decoder that holds `reference`."""
    most = sum(_MOST_BYTES_A_VALUE * t.size + _MOST_BYTES_A_TENSOR for t in reference.values())
    is_first = isinstance(payload, bytes | bytearray) and payload.startswith(MAGIC + b"\1")
    oversize = is_first and len(payload) > most + _MOST_OTHER_BYTES
    if oversize or (container := unpack(payload)).fingerprint != fingerprint(reference):
        raise PayloadError(
            "The payload was made for another model. "
            "Decode it with tensors of the names, shapes and dtypes that it was encoded for."
        )
    return container


def unseal(kind: type[Compressor], container: Container, layout: Tensors) -> dict[str, Array]:
    """The finite, writable tensors that the encoder was given."""
    floats, exact = split_floats({n: placeholder(t.shape, t.dtype) for n, t in layout.items()})
    return unpack_exact(container.exact, exact) | decompress(kind, container, floats)


def decompress(kind: type[Compressor], container: Container, floats: Tensors) -> dict[str, Array]:
    """The finite, writable tensors in a container's body."""
    tensors = {}
    try:
        with np.errstate(all="ignore"):
            if isinstance(body := container.body, PreviewedBody) and body.maker is kind:
                decoded = body.preview()
            else:
                decoded = kind.decompress(body, floats)
        for name, like in floats.items():
            tensors[name] = np.require(decoded[name], requirements="W").reshape(like.shape)
    except (PayloadError, MemoryError):
        raise
    except Exception as error:  # A user's codec need not guard its own parser.
        raise CodecError(f"The codec {container.codec!r} cannot read this: {error!r}") from error
    for name in floats:
        require(is_finite(tensors[name]), f"tensor {name!r} is not finite")
    return tensors


def split_floats(tensors: Tensors) -> tuple[dict[str, Array], dict[str, Array]]:
    """The floating-point tensors and the others, each in wire order."""
    floats: dict[str, Array] = {}
    exact: dict[str, Array] = {}
    for name, tensor in in_wire_order(tensors).items():
        (floats if is_float(tensor.dtype) else exact)[name] = tensor
    return floats, exact


def body_room(codec: Compressor, empty: Container) -> int | None:
    budget = codec.budget(empty.values)
    if budget is None:
        return None
    room = empty.room(budget)
    if room < _MIN_BODY_BYTES:
        raise over_budget(codec, empty, _MIN_BODY_BYTES)
    return room


def over_budget(codec: Compressor, empty: Container, body_bytes: int) -> BudgetError:
    needed = body_bytes
    while empty.room(needed) < body_bytes:
        needed += body_bytes - empty.room(needed)
    rate = _rounded_up(Fraction(8 * needed + 1, empty.values)) if empty.values else math.inf
    problem = (
        f"{codec!r} allows {codec.budget(empty.values):,} bytes for this model's "
        f"{empty.values:,} floating-point values, and its payload needs {needed:,}."
    )
    if rate > MAX_RATE:
        return BudgetError(f"{problem} No rate is enough for so few values: use Uncompressed().")
    return BudgetError(f"{problem} The smallest rate that works is {rate:g}.", rate)


def _rounded_up(value: Fraction) -> float:
    """To three significant digits, so that the rate as printed is enough."""
    unit = Fraction(10) ** (math.floor(math.log10(value)) - 2)
    return float(math.ceil(value / unit) * unit)
