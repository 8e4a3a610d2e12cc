"""The one array that takes the model's place on its way down. spec/protocol.md has its fields."""

import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.container import has_sound_checksum, with_checksum
from m22_flwr.bitstream.layout import layout_from_text, layout_text
from m22_flwr.bitstream.stream import inflate, require
from m22_flwr.bitstream.varint import read_varint, varint
from m22_flwr.codecs.payload import opened
from m22_flwr.errors import PayloadError
from m22_flwr.protocol import PROTOCOL, check_protocol
from m22_flwr.reply.decoding import decode_model
from m22_flwr.store.base import Listing
from m22_flwr.versions.step import read_step
from m22_flwr.versions.version import Model, Published, all_values, exactly

_MAGIC = b"M2D"
_HEADER = struct.Struct("<3sBBQQ")
_MOST_LAYOUT_BYTES = 1 << 24


@dataclass(frozen=True, kw_only=True)
class Blob:
    #: The name of the version that it leads to, and of the one that it builds on, or 0.
    name: int
    held: int = 0
    #: It has no model, and asks which tensors of `base` the node has.
    is_inquiry: bool = False
    #: The node is to keep the version.
    keep: bool = False
    #: The version is the server's own model, bit for bit.
    is_exact: bool = False
    #: With no version to build on: the tensors of the node's base that it builds on.
    base: Listing = field(default_factory=lambda: Listing({}, {}))
    #: That of the version, unless it is that of the tensors that it builds on.
    layout: Tensors | None = None
    #: A codec's payload, or else the sections of a step. With neither, nothing has changed.
    payload: bytes = b""
    step: Sequence[bytes] = ()

    def applied(self, held: Model) -> dict[str, Published]:
        """The version's tensors. Raises `PayloadError` if the blob does not fit `held`."""
        layout = self.layout or {name: tensor.like for name, tensor in held.items()}
        if self.payload:
            reference = all_values(held)
            model = decode_model(opened(self.payload, reference), reference)
            require(model.keys() == layout.keys(), "its payload has other tensors")
            return exactly({name: model[name] for name in layout})
        return read_step(self.step, held, layout) if self.step else dict(held)

    def pack(self) -> bytes:
        flags = self.is_inquiry | self.keep << 1 | self.is_exact << 2
        layout = zlib.compress(layout_text(self.layout), 9, -zlib.MAX_WBITS) if self.layout else b""
        parts = [_HEADER.pack(_MAGIC, PROTOCOL, flags, self.name, self.held)]
        for section in (self.base.pack(), layout, self.payload, *self.step):
            parts += [varint(len(section)), section]
        return with_checksum(parts)

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        """Raises `PayloadError` if it is damaged, and `SettingsError` for another protocol."""
        if not (len(data) > _HEADER.size and data.startswith(_MAGIC) and has_sound_checksum(data)):
            raise PayloadError("The model is truncated or damaged: its checksum is wrong.")
        _, protocol, flags, name, held = _HEADER.unpack_from(data)
        check_protocol(server=protocol)
        sections, at = [], _HEADER.size
        while at < len(data) - 4:
            length, at = read_varint(data, at)
            sections.append(data[at : at + length])
            at += length
        require(at == len(data) - 4 and len(sections) >= 3, "its sections do not fit it")
        base, text, payload, *step = sections
        layout = layout_from_text(inflate(text, _MOST_LAYOUT_BYTES)) if text else None
        require(bool(layout or not text), "its layout cannot be read")
        return cls(
            name=name,
            held=held,
            is_inquiry=bool(flags & 1),
            keep=bool(flags & 2),
            is_exact=bool(flags & 4),
            base=Listing.unpack(base),
            layout=layout,
            payload=payload,
            step=step,
        )
