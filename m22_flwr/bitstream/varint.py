"""Unsigned LEB128 integers: seven bits a byte, the lowest first."""

from m22_flwr.errors import PayloadError

_MAX_BYTES = 8


def varint(value: int) -> bytes:
    out = bytearray()
    while value >= 0x80:
        out.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes(out) + bytes([value])


def read_varint(data: bytes, start: int) -> tuple[int, int]:
    """The integer at `start`, and the offset after it."""
    value = 0
    for index, byte in enumerate(data[start : start + _MAX_BYTES]):
        value |= (byte & 0x7F) << (7 * index)
        if byte < 0x80:
            return value, start + index + 1
    raise PayloadError("The payload is malformed: a length has no end.")
