"""The low bits of masked integers, as bytes.

The low b bits of a sum depend on those of its terms alone, so the others need not travel. Nor may
they: the carries in their sum would tell more than the sum of the updates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.errors import PayloadError


class Section(NamedTuple):
    """So many integers, a multiple of 8, of so many bits each."""

    length: int
    bits: int


def packed_size(sections: Sequence[Section]) -> int:
    return sum(length * bits // 8 for length, bits in sections)


def pack(integers: Array, sections: Sequence[Section]) -> bytes:
    """For each section, the lowest bit of all its integers, then the next bit, and so on."""
    planes, start = [], 0
    for length, bits in sections:
        part = integers[start : start + length].astype(np.uint32)
        planes += [np.packbits((part >> bit).astype(np.uint8) & 1) for bit in range(bits)]
        start += length
    return b"".join(plane.tobytes() for plane in planes)


def unpack(data: bytes, sections: Sequence[Section]) -> Array:
    """The inverse of `pack`, with zeros for the high bits."""
    if len(data) != packed_size(sections):
        raise PayloadError(f"its masked vector has {len(data)} bytes, not {packed_size(sections)}")
    parts, rest = [], np.frombuffer(data, np.uint8)
    for length, bits in sections:
        parts.append(np.zeros(length, np.uint32))
        for bit in range(bits):
            plane, rest = np.split(rest, [length // 8])
            parts[-1] |= np.unpackbits(plane).astype(np.uint32) << bit
    return np.concatenate(parts)


def signed(integers: Array, bits: int) -> Array:
    """The numbers nearest to zero that have the same low bits."""
    half = 1 << (bits - 1)
    result: Array = (integers + half) % (2 * half) - half
    return result
