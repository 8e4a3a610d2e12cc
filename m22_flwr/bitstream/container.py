"""The one blob that travels: a header, its sections and a checksum."""

import zlib
from dataclasses import dataclass, field

from m22_flwr.bitstream.stream import require
from m22_flwr.bitstream.varint import read_varint, varint
from m22_flwr.errors import PayloadError

MAGIC = b"M22"
#: The newest version. A payload is written in the oldest that can express it.
VERSION = 4
#: A built-in codec travels as its position here, from 1. Any other travels as 0 and its name.
_BUILT_IN = (
    "uncompressed",
    "m22",
    "m22plus",
    "topk-uniform",
    "topk-float",
    "count-sketch",
    "tinyscript",
    "unbiased",
)
_VERSION_1_CODECS = 7
_CHECKSUM_BYTES = _FINGERPRINT_BYTES = 4
_SECTIONS = {1: 6, 2: 8, 3: 9, 4: 10}


@dataclass(frozen=True, kw_only=True)
class Body:
    """What a codec makes of an update. The split exists so that the ledger can report it.

    Attributes:
        side: Scales, levels, bases: whatever describes the values.
        positions: Which values were kept.
        values: The values.
        vectors: Biases and norm statistics, where they travel apart from the weights.
        nominal_bits: The paper's count, kept values × bits each, for a codec that has one.

    Examples:
        >>> Body(side=b"ab", values=b"cde").size
        5
    """

    side: bytes = b""
    positions: bytes = b""
    values: bytes = b""
    vectors: bytes = b""
    nominal_bits: int | None = None

    def __post_init__(self) -> None:
        for section in ("side", "positions", "values", "vectors"):
            # The length of an array is not that of its bytes.
            if not isinstance(given := getattr(self, section), bytes):
                object.__setattr__(self, section, memoryview(given).tobytes())

    @property
    def size(self) -> int:
        """The bytes of all four sections."""
        return len(self.side) + len(self.positions) + len(self.values) + len(self.vectors)


@dataclass(frozen=True, kw_only=True)
class Container:
    codec: str
    fingerprint: bytes
    #: How many floating-point values the model has.
    values: int
    #: Present in a client's reply: how the update relates to the model that the client received.
    frame: bytes = b""
    #: The integer and boolean tensors.
    exact: bytes = b""
    body: Body = field(default_factory=Body)
    version: int = 1
    #: From version 2: the bodies of tensors that have a rate of their own.
    parts: bytes = b""
    #: From version 2: how much of what the encoder meant to send arrives.
    report: bytes = b""
    #: In version 3: low-rank factors of a reply's matrices. The bodies hold what they leave.
    directions: bytes = b""
    #: From version 4: the coefficients of the tensors that a reply has sketched.
    sketch: bytes = b""

    @property
    def sections(self) -> dict[str, bytes]:
        sections = {
            "frame": self.frame,
            "exact": self.exact,
            "side": self.body.side,
            "positions": self.body.positions,
            "values": self.body.values,
            "vectors": self.body.vectors,
            "parts": self.parts,
            "report": self.report,
            "directions": self.directions,
            "sketch": self.sketch,
        }
        return dict([*sections.items()][: _SECTIONS[self.version]])

    def room(self, budget: int) -> int:
        """The largest `Body.size` that surely fits a payload of `budget` bytes."""
        lengths = (3 if self.version == 1 else 4) * (len(varint(budget)) - 1)
        nominal = len(varint(64 * self.values + 1)) - 1
        return budget - len(self.pack()) - lengths - nominal

    def pack(self) -> bytes:
        if self.codec in _BUILT_IN and least_version(self.codec) <= self.version:
            codec = bytes([_BUILT_IN.index(self.codec) + 1])
        else:
            codec = bytes([0, len(self.codec)]) + self.codec.encode("ascii")
        sections = list(self.sections.values())
        nominal = 0 if self.body.nominal_bits is None else self.body.nominal_bits + 1
        numbers = [self.values, nominal, *map(len, sections[:-1])]
        parts = [
            MAGIC,
            bytes([self.version]),
            codec,
            self.fingerprint,
            *map(varint, numbers),
            *sections,
        ]
        return with_checksum(parts)


def with_checksum(parts: list[bytes]) -> bytes:
    """The parts joined, and then their CRC-32."""
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([*parts, checksum.to_bytes(_CHECKSUM_BYTES, "little")])


def has_sound_checksum(data: bytes) -> bool:
    stated = int.from_bytes(data[-_CHECKSUM_BYTES:], "little")
    return zlib.crc32(memoryview(data)[:-_CHECKSUM_BYTES]) == stated


def least_version(codec: str) -> int:
    """The first version that knows this codec. A user's own travels by its name in any."""
    return 2 if codec in _BUILT_IN[_VERSION_1_CODECS:] else 1


def unpack(payload: bytes) -> Container:
    """Parse a payload. Raises `PayloadError` unless it is whole and of a known version."""
    payload = _verified(payload)
    end = len(payload) - _CHECKSUM_BYTES
    version, number, at = payload[len(MAGIC)], payload[len(MAGIC) + 1], len(MAGIC) + 2
    if number > len(_BUILT_IN):
        raise PayloadError(f"The payload is from an unknown codec, {number}. Upgrade m22-flwr.")
    if number:
        codec = _BUILT_IN[number - 1]
    else:
        length = payload[at]
        codec, at = payload[at + 1 : at + 1 + length].decode("latin-1"), at + 1 + length
        require(codec.isascii() and codec.isprintable(), "its codec has no name")
    fingerprint, at = payload[at : at + _FINGERPRINT_BYTES], at + _FINGERPRINT_BYTES

    numbers = []
    for _ in range(2 + _SECTIONS[version] - 1):
        value, at = read_varint(payload, at)
        numbers.append(value)
    count, nominal, *lengths = numbers
    require(at + sum(lengths) <= end, "its sections are longer than it is")
    sections = []
    for length in [*lengths, end - at - sum(lengths)]:
        sections.append(payload[at : at + length])
        at += length
    sections += [b""] * (_SECTIONS[VERSION] - len(sections))
    frame, exact, side, positions, values, vectors, parts, report, directions, sketch = sections
    body = Body(
        side=side,
        positions=positions,
        values=values,
        vectors=vectors,
        nominal_bits=nominal - 1 if nominal else None,
    )
    return Container(
        codec=codec,
        fingerprint=fingerprint,
        values=count,
        frame=frame,
        exact=exact,
        body=body,
        version=version,
        parts=parts,
        report=report,
        directions=directions,
        sketch=sketch,
    )


def _verified(payload: object) -> bytes:
    if not isinstance(payload, bytes | bytearray | memoryview):
        raise PayloadError(f"A payload is bytes, not {type(payload).__name__}.")
    data = bytes(payload)
    if not data.startswith(MAGIC):
        raise PayloadError('This is not an M22 payload: it does not start with "M22".')
    if len(data) > len(MAGIC) and data[len(MAGIC)] not in _SECTIONS:
        raise PayloadError(
            f"The payload has format version {data[len(MAGIC)]}, and this release reads up to "
            f"version {VERSION}. Upgrade m22-flwr on the side that decodes."
        )
    too_short = len(data) < len(MAGIC) + 2 + _FINGERPRINT_BYTES + _CHECKSUM_BYTES
    if too_short or not has_sound_checksum(data):
        raise PayloadError("The payload is truncated or damaged: its checksum is wrong.")
    return data
