"""Version 1 of the blob: read from a released server, and written for a released node."""

import struct
from collections.abc import Callable

import numpy as np

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.container import with_checksum
from m22_flwr.bitstream.stream import require
from m22_flwr.bitstream.varint import varint
from m22_flwr.codecs.payload import opened
from m22_flwr.model.decoding import decode_model
from m22_flwr.references.blob import MAGIC, Blob, read_sections
from m22_flwr.references.probes import PROBES, agree, probes
from m22_flwr.store.files import Copy
from m22_flwr.store.npy import detached

#: What a released node says when it cannot build a model, and what a released server looks for.
NEEDS_MODEL = "M22 needs the model again"
_HEADER = struct.Struct(f"<3sBBQIII{PROBES}f")
_WHOLE, _KEEP, _SHARED, _HAS_COPY = 1, 2, 4, 8


def is_v1(data: bytes) -> bool:
    return data.startswith(MAGIC + b"\1")


def pack_whole(blob: Blob) -> bytes:
    """A blob that builds on nothing, and that the node does not keep."""
    flags = _WHOLE | _SHARED * blob.shared
    header = _HEADER.pack(MAGIC, 1, flags, blob.name, 0, 0, blob.checksum, *np.zeros(PROBES))
    return with_checksum([header, varint(len(blob.whole)), blob.whole])


def follow(data: bytes, load_copy: Callable[[], Copy | None]) -> tuple[Blob, Copy]:
    """What a blob asks of the node, and its model. Raises `PayloadError` if that cannot be built.

    The payloads are one whole model, or one change for each version after the `oldest`.
    """
    payloads = read_sections(data, 1, _HEADER.size)
    _, _, flags, name, version, oldest, checksum, *stated = _HEADER.unpack_from(data)
    is_whole, has_copy = bool(flags & _WHOLE), bool(flags & _HAS_COPY)
    is_sound = len(payloads) == 1 if is_whole else has_copy and len(payloads) == version - oldest
    require(is_sound, "its changes do not lead to its version")
    arrays: Tensors = {}
    if has_copy:
        held = load_copy()
        is_held = held is not None and held.name == name and oldest <= held.version <= version
        require(is_held, "it builds on a copy that this node lacks")
        assert held is not None
        arrays = held.arrays
        if not is_whole:
            payloads = payloads[held.version - oldest :]
    for payload in payloads:
        arrays = decode_model(opened(payload, arrays), arrays)
    require(is_whole or agree(probes(arrays), np.array(stated)), "the node's copy has drifted")
    keep, shared = bool(flags & _KEEP), bool(flags & _SHARED)
    blob = Blob(name=name, keep=keep, shared=shared, checksum=checksum)
    return blob, Copy(name, version, detached(arrays))
