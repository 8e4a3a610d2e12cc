"""The one blob that goes down in a model's place. docs/protocol.md specifies it."""

import struct
import zlib
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from m22_flwr.bitstream.container import has_sound_checksum, with_checksum
from m22_flwr.bitstream.stream import inflate, require
from m22_flwr.bitstream.varint import read_varint, varint
from m22_flwr.errors import PayloadError
from m22_flwr.references.probes import PROBES
from m22_flwr.store.base import Listing

MAGIC = b"M2D"
#: The newest version. A blob without steps is written in version 2, for older nodes.
VERSION = 3
_HEADER = struct.Struct("<3sBBQQI")
_SECTIONS = {2: 6, 3: 7}
_CHECKSUM_BYTES = 4
#: What a blob adds to a change of a copy, at most: header, probes, lengths and checksum.
ENVELOPE_BYTES = _HEADER.size + 4 * PROBES + _SECTIONS[2] + 3 + _CHECKSUM_BYTES
_INQUIRY, _KEEP, _SHARED = 1, 2, 4
_MOST_ORDER_BYTES = 1 << 24


@dataclass(frozen=True, kw_only=True)
class Blob:
    """A model, as what its reference lacks. The reference is a `copy`, a `base`, or nothing."""

    #: A random number. The node's copy of the result goes by it.
    name: int
    #: There is no model. The node says which tensors of `base` it holds.
    is_inquiry: bool = False
    #: The name of the copy to build on, or 0.
    copy: int = 0
    base: Listing = field(default_factory=lambda: Listing({}, {}))
    #: The node should keep the result.
    keep: bool = False
    #: The result is the server's own model, bit for bit.
    shared: bool = False
    #: That of the server's own model, for the tag of the reply.
    checksum: int = 0
    probes: tuple[float, ...] = ()
    #: The model's tensors, by place among the reference's and then the new ones. Empty for all.
    order: tuple[int, ...] = ()
    #: Payloads, each of some tensors. The first two are coded against the reference.
    folded: bytes = b""
    changed: bytes = b""
    whole: bytes = b""
    #: From version 3: the steps that other tensors of the reference have taken since.
    steps: bytes = b""

    def pack(self) -> bytes:
        flags = _INQUIRY * self.is_inquiry | _KEEP * self.keep | _SHARED * self.shared
        gaps = np.diff(self.order, prepend=0).astype("<i4").tobytes()
        order = zlib.compress(gaps, 9, -15) if self.order else b""
        probes = np.array(self.probes, "<f4").tobytes()
        version = 3 if self.steps else 2
        sections = (
            self.base.pack(),
            probes,
            order,
            self.folded,
            self.changed,
            self.whole,
            self.steps,
        )
        parts = [_HEADER.pack(MAGIC, version, flags, self.name, self.copy, self.checksum)]
        for section in sections[: _SECTIONS[version]]:
            parts += [varint(len(section)), section]
        return with_checksum(parts)

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        """Raises `PayloadError` unless `data` is whole, and of version 2 or 3."""
        version = 2 if data.startswith(MAGIC + b"\2") else VERSION
        sections = read_sections(data, version, _HEADER.size)
        require(len(sections) == _SECTIONS[version], "it has other sections than a downlink blob")
        _, _, flags, name, copy, checksum = _HEADER.unpack_from(data)
        base, probes, order, folded, changed, whole, *steps = sections
        gaps = inflate(order, _MOST_ORDER_BYTES) if order else b""
        require(len(probes) in (0, 4 * PROBES) and len(gaps) % 4 == 0, "a section is cut short")
        return cls(
            name=name,
            is_inquiry=bool(flags & _INQUIRY),
            copy=copy,
            base=Listing.unpack(base),
            keep=bool(flags & _KEEP),
            shared=bool(flags & _SHARED),
            checksum=checksum,
            probes=tuple(np.frombuffer(probes, "<f4").tolist()),
            order=tuple(np.cumsum(np.frombuffer(gaps, "<i4"), dtype=np.int64).tolist()),
            folded=folded,
            changed=changed,
            whole=whole,
            steps=b"".join(steps),
        )


def read_sections(data: bytes, version: int, header_bytes: int) -> list[bytes]:
    """What follows the header of a blob of this version. Each section has its length before it."""
    end = len(data) - _CHECKSUM_BYTES
    require(data.startswith(MAGIC) and end >= header_bytes, "it is no whole downlink blob")
    if data[len(MAGIC)] != version:
        raise PayloadError(
            f"The downlink has format version {data[len(MAGIC)]}, and this release reads up to "
            f"version {VERSION}. Upgrade m22-flwr on this node."
        )
    require(has_sound_checksum(data), "the checksum of the downlink is wrong")
    sections, at = [], header_bytes
    while at < end:
        length, at = read_varint(data, at)
        sections.append(data[at : at + length])
        at += length
    require(at == end, "its sections are longer than it is")
    return sections
