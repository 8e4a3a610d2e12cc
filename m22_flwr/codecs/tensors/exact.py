"""Tensors that travel exactly whatever the codec, such as integers and booleans."""

import zlib

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import from_bytes, to_bytes
from m22_flwr.bitstream.stream import inflate, require

_RAW_DEFLATE = -15
_MISFIT = "its integer tensors do not fit the model"
# Deflate takes 40 ns a byte, and gains a tenth on weights. Past this size, a sample decides.
_SAMPLE_BYTES = 1 << 16


def pack_exact(tensors: Tensors) -> bytes:
    data = b"".join(map(to_bytes, tensors.values()))
    if len(data) > 16 * _SAMPLE_BYTES:
        probe = b"".join(data[at : at + 4096] for at in range(0, len(data), len(data) // 16))
        if len(zlib.compress(probe, 1)) > 0.8 * len(probe):
            return zlib.compress(data, 0, _RAW_DEFLATE)
    return zlib.compress(data, wbits=_RAW_DEFLATE) if data else b""


def unpack_exact(section: bytes, like: Tensors) -> dict[str, Array]:
    size = sum(tensor.nbytes for tensor in like.values())
    data = inflate(section, size) if size else section
    require(len(data) == size, _MISFIT)
    return from_bytes(data, like)
