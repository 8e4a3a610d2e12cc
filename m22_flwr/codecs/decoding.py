"""From a payload back to an update, to a client's model, or to an account of its bytes."""

from dataclasses import dataclass

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.container import Container, unpack
from m22_flwr.bitstream.layout import fingerprint, float_count, float_limit, is_float, placeholder
from m22_flwr.bitstream.stream import require
from m22_flwr.codecs.base import CODECS, Codec, split_floats
from m22_flwr.codecs.difference import add, cast, subtract
from m22_flwr.codecs.exact import unpack_exact
from m22_flwr.codecs.frame import Entry, Form, Frame, read_tag
from m22_flwr.codecs.inputs import as_tensors, peak
from m22_flwr.errors import PayloadError

# No codec needs more than this, so a longer payload is refused before it is read.
_MOST_BYTES_A_VALUE, _MOST_BYTES_A_TENSOR, _MOST_OTHER_BYTES = 64, 4096, 1 << 16


def decode(payload: bytes, like: Tensors) -> dict[str, Array]:
    """The update in `payload`, with the names, order, shapes and dtypes of `like`.

    For a payload that a Flower client sent, `like` is the global model of that round. Raises
    `PayloadError` if the payload is truncated, damaged, foreign, too new or for another model.
    """
    like = as_tensors(like)
    container = _opened(payload, like)
    if container.frame:
        reply = _reply(container, like, None)
        tensors = {name: _update(reply[name], like[name]) for name in like}
    else:
        require(container.values == float_count(like), "its count of values is wrong")
        tensors = _tensors(container, like)
    return {name: _narrowed(tensors[name], like[name]) for name in like}


def decode_reply(payload: bytes, sent: Tensors, *, tag: int | None = None) -> dict[str, Array]:
    """The whole model that `encode_reply` was given, in the order of `sent` and its own dtypes."""
    sent = as_tensors(sent)
    container = _opened(payload, sent)
    require(bool(container.frame), "it holds a bare update, not a client's reply")
    return _reply(container, sent, tag)


@dataclass(frozen=True, kw_only=True)
class Description:
    """Where a payload's bytes went."""

    codec: str
    #: How many floating-point values the model has.
    values: int
    nominal_bits: int | None
    #: What `encode_reply` was given; None for a bare update.
    tag: int | None
    total_bytes: int
    #: The bytes of each section, by its name in docs/payload.md.
    sections: dict[str, int]

    @property
    def header_bytes(self) -> int:
        return self.total_bytes - sum(self.sections.values())

    @property
    def position_bytes(self) -> int:
        return self.sections["positions"]

    @property
    def value_bytes(self) -> int:
        return self.sections["values"]

    @property
    def other_bytes(self) -> int:
        return sum(self.sections.values()) - self.position_bytes - self.value_bytes


def describe(payload: bytes) -> Description:
    """Account for a payload's bytes. Needs neither the model nor the codec."""
    container = unpack(payload)
    return Description(
        codec=container.codec,
        values=container.values,
        nominal_bits=container.body.nominal_bits,
        tag=read_tag(container.frame) if container.frame else None,
        total_bytes=len(payload),
        sections={name: len(section) for name, section in container.sections.items()},
    )


def _opened(payload: bytes, like: Tensors) -> Container:
    most = sum(_MOST_BYTES_A_VALUE * t.size + _MOST_BYTES_A_TENSOR for t in like.values())
    oversize = isinstance(payload, bytes | bytearray) and len(payload) > most + _MOST_OTHER_BYTES
    if oversize or (container := unpack(payload)).fingerprint != fingerprint(like):
        raise PayloadError(
            "The payload was made for another model. "
            "Decode it with tensors of the names, shapes and dtypes that it was encoded for."
        )
    return container


def _reply(container: Container, sent: Tensors, tag: int | None) -> dict[str, Array]:
    frame = Frame.unpack(container.frame, sent)
    if tag is not None and frame.tag != tag:
        raise PayloadError(
            "The payload was made for another round or another global model. "
            "The client must train on the model of this round."
        )
    layout = {name: placeholder(sent[name].shape, frame.entries[name].dtype) for name in sent}
    require(container.values == float_count(layout), "its count of values is wrong")
    changed = {n: t for n, t in layout.items() if frame.entries[n].form is not Form.UNCHANGED}
    tensors, lossless, reply = _tensors(container, changed), _codec(container).lossless, {}
    for name, received in sent.items():
        entry = frame.entries[name]
        if entry.form is Form.UNCHANGED:
            reply[name] = cast(received, entry.dtype).copy()
            sound = received.dtype == entry.dtype or np.array_equal(
                np.isfinite(reply[name]), np.isfinite(received)
            )
        else:
            decoded = tensors.pop(name)
            reply[name] = decoded if lossless else add(received, decoded, entry)
            sound = not is_float(entry.dtype) or bool(np.isfinite(peak(reply[name])))
        require(sound, f"tensor {name!r} is not finite")
    return reply


def _codec(container: Container) -> type[Codec]:
    if container.codec not in CODECS:
        raise PayloadError(
            f"The payload is from the codec {container.codec!r}, which is not known here. "
            "Import the module that defines it."
        )
    return CODECS[container.codec]


def _tensors(container: Container, layout: Tensors) -> dict[str, Array]:
    """The finite, writable tensors that the encoder was given."""
    floats, exact = split_floats({n: placeholder(t.shape, t.dtype) for n, t in layout.items()})
    tensors = unpack_exact(container.exact, exact)
    try:
        with np.errstate(all="ignore"):
            decoded = _codec(container).decompress(container.body, floats)
        for name, like in floats.items():
            tensors[name] = np.require(decoded[name], requirements="W").reshape(like.shape)
    except (PayloadError, MemoryError):
        raise
    except Exception as error:  # A user's codec need not guard its own parser.
        raise PayloadError(f"The codec {container.codec!r} cannot read this: {error!r}") from error
    for name in floats:
        require(np.isfinite(peak(tensors[name])), f"tensor {name!r} is not finite")
    return tensors


def _update(trained: Array, received: Array) -> Array:
    if np.array_equal(trained, received):
        return np.zeros_like(received)
    return subtract(cast(trained, received.dtype), received, _plain(received), None)


def _plain(tensor: Array) -> Entry:
    return Entry(tensor.dtype, Form.DIFFERENCE)


def _narrowed(tensor: Array, like: Array) -> Array:
    if (
        tensor.dtype != like.dtype
        and is_float(like.dtype)
        and peak(tensor) > (limit := float_limit(like.dtype))
    ):
        tensor = np.asarray(np.clip(tensor, -limit, limit))
    return tensor.astype(like.dtype, copy=False)
