"""One section's two streams: plain bits, and symbols under an ANS coder."""

import zlib

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream import ans
from m22_flwr.bitstream.varint import read_varint, varint
from m22_flwr.errors import PayloadError

_MAX_PREFIX = 48
_FLUSH_BITS = 1 << 16
_ASCII_TO_BIT = bytes.maketrans(b"01", b"\0\1")


def golomb_bits(value: int, order: int = 0) -> int:
    """The length of `Writer.natural(value, order)`."""
    return 2 * (value + (1 << order)).bit_length() - order - 1


def zigzag(value: int) -> int:
    """0, −1, 1, −2, … as 0, 1, 2, 3, …"""
    return 2 * value if value >= 0 else -2 * value - 1


class Writer:
    """Builds a section. A `Reader` returns the same fields to the same order of calls."""

    def __init__(self) -> None:
        self._packed = bytearray()
        self._loose = bytearray()  # One byte for each bit that is not yet packed.
        self._symbols: list[tuple[Array, Array]] = []

    def bits(self, value: int, width: int) -> None:
        """An unsigned integer of `width` bits, the highest first."""
        if width:
            self._loose += f"{value:0{width}b}".encode().translate(_ASCII_TO_BIT)

    def flag(self, value: bool | np.bool_) -> None:
        self._loose.append(bool(value))

    def natural(self, value: int, order: int = 0) -> None:
        """An integer ≥ 0 in the exponential Golomb code of this order."""
        self.bits(value + (1 << order), golomb_bits(value, order))

    def integer(self, value: int, order: int = 0) -> None:
        self.natural(zigzag(value), order)

    def float32(self, value: float) -> None:
        self.bits(int(np.float32(value).view(np.uint32)), 32)

    def flags(self, values: Array) -> None:
        self._loose += values.astype(np.bool_, copy=False).tobytes()
        if len(self._loose) > _FLUSH_BITS:
            whole = len(self._loose) & ~7
            self._packed += np.packbits(np.frombuffer(self._loose, np.uint8, whole)).tobytes()
            self._loose = self._loose[whole:]

    def blob(self, data: bytes) -> None:
        self.natural(len(data), 7)
        self.flags(np.unpackbits(np.frombuffer(data, np.uint8)))

    def symbols(self, symbols: Array, frequencies: Array) -> None:
        """Symbols below 256 under a probability table. A table of one symbol costs nothing."""
        if len(frequencies) > 1:
            self._symbols.append((symbols.astype(np.uint8, copy=False), frequencies))

    def finish(self) -> bytes:
        """The section. It is empty when nothing was written."""
        words = ans.encode(self._symbols).astype("<u4").tobytes().rstrip(b"\0")
        plain = bytes(self._packed) + np.packbits(np.frombuffer(self._loose, np.uint8)).tobytes()
        return varint(len(plain)) + plain + words if plain or words else b""


class Reader:
    """Reads a section, and raises `PayloadError` for whatever no `Writer` wrote."""

    def __init__(self, section: bytes) -> None:
        length, start = read_varint(section, 0) if section else (0, 0)
        self._plain, words = section[start : start + length], section[start + length :]
        require(len(self._plain) == length and not words.endswith(b"\0"), "a section is cut short")
        self._at = 0
        padded = np.frombuffer(words + bytes(-len(words) % 4), "<u4").astype(np.uint32)
        self._coder = ans.decoder(padded)

    def bits(self, width: int) -> int:
        covering = int.from_bytes(self._advance(width))
        return (covering >> (-self._at % 8)) & ((1 << width) - 1)

    def flag(self) -> bool:
        return bool(self._advance(1)[0] >> (-self._at % 8) & 1)

    def natural(self, order: int = 0, *, most: int) -> int:
        ahead = self._plain[self._at // 8 : self._at // 8 + 8]
        width = 8 * len(ahead) - self._at % 8
        zeros = width - (int.from_bytes(ahead) & ((1 << width) - 1)).bit_length()
        require(zeros <= _MAX_PREFIX, "a number is too long")
        value = self.bits(2 * zeros + order + 1) - (1 << order)
        require(0 <= value <= most, "a number is out of range")
        return value

    def integer(self, order: int = 0, *, most: int) -> int:
        code = self.natural(order, most=2 * most)
        return -(code + 1) // 2 if code & 1 else code // 2

    def float32(self) -> float:
        value = np.uint32(self.bits(32)).view(np.float32)
        require(np.isfinite(value), "a number is not finite")
        return float(value)

    def flags(self, count: int) -> Array:
        skip = self._at % 8
        unpacked = np.unpackbits(np.frombuffer(self._advance(count), np.uint8))
        return unpacked[skip : skip + count].view(np.bool_)

    def blob(self) -> bytes:
        length = self.natural(7, most=len(self._plain))
        return np.packbits(self.flags(8 * length)).tobytes()

    def symbols(self, count: int, frequencies: Array) -> Array:
        if len(frequencies) == 1:
            return np.zeros(count, np.int32)
        return self._coder.decode(count, frequencies)

    def finish(self) -> None:
        """Check that the whole section was read."""
        unread = 8 * len(self._plain) - self._at
        require(unread < 8 and self._coder.is_empty(), "a section is longer than its content")

    def _advance(self, width: int) -> bytes:
        start, self._at = self._at, self._at + width
        require(self._at <= 8 * len(self._plain), "a section is cut short")
        return self._plain[start // 8 : (self._at + 7) // 8]


def require(condition: bool | np.bool_, otherwise: str) -> None:
    """The decoder's one way to refuse a body."""
    if not condition:
        raise PayloadError(f"The payload is malformed: {otherwise}.")


def inflate(data: bytes, most: int) -> bytes:
    """A whole deflate stream of at most so many bytes."""
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    try:
        # One byte more than is due shows an excess, without inflating the rest of it.
        inflated = inflater.decompress(data, most + 1)
    except zlib.error:
        inflated = b""
    whole = inflater.eof and not inflater.unused_data and len(inflated) <= most
    require(whole, "a deflated section does not fit the model")
    return inflated
