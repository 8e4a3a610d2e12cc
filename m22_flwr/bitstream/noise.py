"""The format's generator of random bits, which both ends derive from a seed."""

import hashlib

import numpy as np

from m22_flwr.arrays import Array

SEED_BITS = 32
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
