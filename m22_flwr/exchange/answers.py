"""What a node tells the server beside its update: a tag, a receipt or a refusal."""

import json
import zlib
from dataclasses import asdict, dataclass
from enum import IntFlag
from typing import Self

from m22_flwr.errors import M22Error

_STATE_MASK = 0b111


def make_tag(round_number: int, model_checksum: int, memory_state: int = 0) -> int:
    """The 32 bits that bind a payload to its round and its model.

    The low three tell the ledger what became of the node's residual.
    """
    return zlib.crc32(b"%d" % round_number, model_checksum) & ~_STATE_MASK | memory_state


def memory_state(tag: int) -> int:
    """The `MemoryState` in a tag, as a number: a newer node may report one that is unknown here."""
    return tag & _STATE_MASK


class Receipt(IntFlag):
    """A node's word that it has built the model in a blob."""

    KEPT = 1
    HAS_BASE = 2
    #: It reads version 3 of the blob.
    READS_STEPS = 4

    @classmethod
    def read(cls, flags: int) -> Self:
        """Without the flags that only a newer node knows."""
        return cls(flags & sum(cls))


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
    #: See `Receipt`.
    reads_steps: bool = True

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
                bool(fields.get("reads_steps")),
            )
        except (ValueError, TypeError, KeyError, RecursionError):
            return cls(cause="its refusal cannot be read", reads_steps=False)


class RefusedError(M22Error):
    """The node answers with this refusal. It is None for a released server, which reads words."""

    def __init__(self, text: str, refusal: Refusal | None) -> None:
        super().__init__(text)
        self.refusal = refusal
