"""The node's end of the downlink: from its copy and a blob to the model."""

from collections.abc import Callable
from dataclasses import dataclass

from m22_flwr.arrays import Tensors
from m22_flwr.codecs.payload import opened
from m22_flwr.downlink.blob import Blob
from m22_flwr.downlink.probes import agree, probes
from m22_flwr.errors import M22Error, PayloadError
from m22_flwr.model.decoding import decode_model

#: What a node's answer says when it cannot build the model. The words are part of the protocol.
NEEDS_MODEL = "M22 needs the model again"


class MissingModelError(M22Error):
    """The node cannot build the model that it was sent, and must be served again."""


@dataclass(frozen=True)
class Copy:
    """A model that a node holds, by its name: a lineage and a version."""

    lineage: int
    version: int
    arrays: Tensors


@dataclass(frozen=True)
class Received:
    blob: Blob
    copy: Copy
    #: The node held this very version already.
    is_old: bool


def follow(data: bytes, load: Callable[[], Copy | None]) -> Received:
    """The model that a blob leads to. `load` gives the node's copy, and is called only if needed.

    Raises:
        MissingModelError: If the blob is damaged, or the copy is absent, foreign or wrong.
    """
    try:
        blob = Blob.unpack(data)
        arrays: Tensors = {}
        payloads = blob.payloads
        if blob.base is not None:
            if (held := load()) is None:
                raise MissingModelError("it has no sound copy, as after a restart")
            if held.lineage != blob.lineage or not blob.base <= held.version <= blob.version:
                raise MissingModelError("its copy is of another model")
            # A node that failed after it stored its copy is further than the server knows.
            arrays, skipped = held.arrays, 0 if blob.whole else held.version - blob.base
            payloads = payloads[skipped:]
            del held
        for payload in payloads:
            arrays = decode_model(opened(payload, arrays), arrays)
    except PayloadError as error:
        raise MissingModelError(str(error)) from error
    if not (blob.whole or agree(probes(arrays), blob.probes)):
        raise MissingModelError("its copy has drifted from the server's")
    return Received(blob, Copy(blob.lineage, blob.version, arrays), is_old=not payloads)
