"""The format's generator of random bits, which both ends derive from a seed."""

import hashlib
import zlib
from functools import cache

import numpy as np

from m22_flwr.arrays import Array

SEED_BITS = 32
# A prime, so that the words are in time with no row's length.
_PERIOD = 65_521
#: For each byte, its bits as signs, the highest first: 0 is +1, and 1 is −1.
_SIGNS = 1 - 2 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.float32)


def random_bytes(seed: int, label: str, count: int) -> bytes:
    """The first `count` bytes of SHAKE-128 of the seed in decimal, a colon, and the label."""
    return hashlib.shake_128(f"{seed}:{label}".encode()).digest(count)


def random_signs(seed: int, label: str, count: int, magnitude: float = 1.0) -> Array:
    """`count` float32 values of ±`magnitude`, one for each bit of `random_bytes`."""
    return signs_in(random_bytes(seed, label, -(-count // 8)), 0, count, magnitude)


def signs_in(data: bytes, start: int, stop: int, magnitude: float = 1.0) -> Array:
    """The signs that a range of the bits of `data` stands for, as a new array."""
    own = np.frombuffer(data, np.uint8)[start // 8 : -(-stop // 8)]
    table = _SIGNS if magnitude == 1 else _SIGNS * np.float32(magnitude)
    signs: Array = table.take(own, axis=0).ravel()[start % 8 :][: stop - start]
    return signs


def derived_seed(*parts: object) -> int:
    """A seed that depends on every part, and looks independent of those of other parts."""
    return int.from_bytes(random_bytes(0, repr(parts), SEED_BITS // 8))


def random_words(label: str, start: int, stop: int) -> Array:
    """A range of an endless sequence of uint16. It is a view of one table, and so costs nothing."""
    return cyclic(word_table(), label, start, stop)


def cyclic(table: Array, label: str, start: int, stop: int) -> Array:
    """The same from `word_table`, or from any function of its words."""
    first = (zlib.crc32(label.encode(errors="replace")) + start) % _PERIOD
    if first + stop - start <= len(table):
        return table[first : first + stop - start]
    return np.resize(table[first : first + _PERIOD], stop - start)


@cache
def word_table() -> Array:
    """Random words, repeated so that a block never has to wrap around."""
    return np.tile(np.frombuffer(random_bytes(0, "words", 2 * _PERIOD), "<u2"), 3)
