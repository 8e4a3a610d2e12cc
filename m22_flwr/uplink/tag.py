"""The 32-bit tag of a payload.

::

    | 29 bits: checksum of the round and the global model | 3 bits: MemoryState |

Each end computes the checksum from the model that it holds, so the server never adds an update to
a model that it was not made for. The low bits tell the ledger what became of the node's memory,
at no cost and without touching the user's metrics.
"""

import zlib
from enum import IntEnum

_STATE_MASK = 0b111


class MemoryState(IntEnum):
    """What a node found when it looked for its memory. The numbers are part of the protocol."""

    OFF = 0
    EMPTY = 1
    CARRIED = 2
    EXPIRED = 3
    RESHAPED = 4


def make_tag(round_number: int, model_checksum: int, state: int = MemoryState.OFF) -> int:
    """The tag of a reply to this round and this global model."""
    return zlib.crc32(b"%d" % round_number, model_checksum) & ~_STATE_MASK | state


def memory_state(tag: int) -> int:
    """The `MemoryState` in a tag, as a number: a newer node may report one that is unknown here."""
    return tag & _STATE_MASK
