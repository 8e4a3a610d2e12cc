"""What a node tells the server beside its update: a tag, a receipt or a refusal."""

import json
from dataclasses import asdict, dataclass
from typing import Self

from m22_flwr.errors import M22Error
from m22_flwr.protocol import PROTOCOL, UNSTATED

_STATE_MASK = 0b111


def with_state(tag: int, memory_state: int) -> int:
    """The low three bits of a payload's tag tell the ledger what became of the node's residual."""
    return tag & ~_STATE_MASK | memory_state


def memory_state(tag: int) -> int:
    """The `MemoryState` in a tag, as a number."""
    return tag & _STATE_MASK


@dataclass(frozen=True)
class Receipt:
    """A node's word that it has read its model. It travels as one integer."""

    #: Whether it keeps the version that a blob has brought.
    is_kept: bool = False
    has_base: bool = False
    #: What its coding took, if it tells.
    seconds: float | None = None

    def __int__(self) -> int:
        ticks = 0 if self.seconds is None else 1 + round(1000 * self.seconds)
        return self.is_kept | self.has_base << 1 | ticks << 2

    @classmethod
    def read(cls, number: int) -> Self:
        ticks = number >> 2
        return cls(bool(number & 1), bool(number & 2), (ticks - 1) / 1000 if ticks > 0 else None)


@dataclass(frozen=True)
class Refusal:
    """A node's answer in place of running its app: it has no model, is late, or was only asked."""

    #: The name of the blob, if that could be read.
    blob: int | None = None
    cause: str = ""
    #: "1" or "0" for each tensor that the blob listed. None from a node that has no base.
    base: str | None = None
    #: No other blob of this run will fare better.
    is_lasting: bool = False
    #: The name of the version that it holds, or 0.
    held: int = 0
    protocol: object = PROTOCOL
    #: It has built the model, but by its clock the round is over.
    is_late: bool = False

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
                int(fields.get("held", 0)),
                fields.get("protocol", UNSTATED),
                bool(fields.get("is_late")),
            )
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
            return cls(cause="its refusal cannot be read")


class RefusedError(M22Error):
    """The node answers with this refusal."""

    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal.cause)
        self.refusal = refusal
