"""What a node tells the server beside its update: a tag, projections, a receipt or a refusal."""

import json
import zlib
from dataclasses import asdict, dataclass, replace
from enum import IntFlag
from typing import Self

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.container import unpack
from m22_flwr.errors import M22Error
from m22_flwr.model.decoding import GAIN_UNIT
from m22_flwr.model.report import REPORT_BYTES
from m22_flwr.planner.projections import PROJECTIONS

_STATE_MASK = 0b111
_PROJECTION_BYTES = 4 * PROJECTIONS


def make_tag(round_number: int, model_checksum: int, memory_state: int = 0) -> int:
    """The 32 bits that bind a payload to its round and its model.

    The low three tell the ledger what became of the node's residual.
    """
    return zlib.crc32(b"%d" % round_number, model_checksum) & ~_STATE_MASK | memory_state


def memory_state(tag: int) -> int:
    """The `MemoryState` in a tag, as a number: a newer node may report one that is unknown here."""
    return tag & _STATE_MASK


def projection_bytes(coded_tensors: int) -> int:
    """What `with_projections` adds to a payload."""
    return coded_tensors + _PROJECTION_BYTES


def with_projections(payload: bytes, coded_tensors: int, projections: Array) -> bytes:
    """`payload` with these at the end of its report, past all that any decoder reads."""
    container = unpack(payload)
    report = container.report.ljust(REPORT_BYTES, b"\0")
    report = report.ljust(REPORT_BYTES + coded_tensors, bytes([GAIN_UNIT]))
    with np.errstate(over="ignore"):
        return replace(container, report=report + projections.astype("<f4").tobytes()).pack()


def projections_in(report: bytes, coded_tensors: int) -> Array | None:
    if len(report) != REPORT_BYTES + projection_bytes(coded_tensors):
        return None
    return np.frombuffer(report[-_PROJECTION_BYTES:], "<f4")


class Receipt(IntFlag):
    """A node's word that it has built the model in a blob."""

    KEPT = 1
    HAS_BASE = 2


@dataclass(frozen=True)
class Refusal:
    """A node's answer in place of running its app: it lacks a reference, or was only asked."""

    #: The name of the blob, if that could be read.
    blob: int | None = None
    cause: str = ""
    #: "1" or "0" for each tensor that the blob listed. None from a node that has no base.
    base: str | None = None
    #: No other blob of this run will fare better.
    is_lasting: bool = False

    def to_text(self) -> str:
        return json.dumps(asdict(self), separators=(",", ":"))

    @classmethod
    def from_text(cls, text: object) -> Self:
        """What cannot be read counts as a refusal that says nothing."""
        try:
            fields = json.loads(str(text))
            blob, base = fields["blob"], fields["base"]
            return cls(
                blob if isinstance(blob, int) else None,
                str(fields["cause"]),
                base if isinstance(base, str) else None,
                bool(fields["is_lasting"]),
            )
        except (ValueError, TypeError, KeyError, RecursionError):
            return cls(cause="its refusal cannot be read")


class RefusedError(M22Error):
    """The node answers with this refusal. It is None for a released server, which reads words."""

    def __init__(self, text: str, refusal: Refusal | None) -> None:
        super().__init__(text)
        self.refusal = refusal
