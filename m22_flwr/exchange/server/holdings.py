"""What the server knows of each node: what it can read, and what it holds."""

import logging
import os
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from m22_flwr.arrays import Array, Layout, Tensors
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.log import Once
from m22_flwr.store.files import parse_cap
from m22_flwr.store.lazy import Stream, whole
from m22_flwr.store.scratch import Scratch, Stored

#: The environment variable that caps the nodes' copies on the server's disk, in MB.
CAP_VARIABLE = "M22_SERVER_MB"


class Reads(Enum):
    """What a node has shown that it can read."""

    UNKNOWN = auto()
    BLOBS = auto()
    BLOBS_V1 = auto()
    ARRAYS = auto()


@dataclass(eq=False, kw_only=True)
class ServerCopy:
    """The server's own record of a copy. It lasts while a node or a transfer refers to it."""

    name: int
    #: The server's model that it stands for: its identity, its version in the history, its round.
    identity: str
    version: int
    round: int
    #: Whether it is that model, bit for bit.
    shared: bool
    #: That of its noise, from which the noise of a change to it derives.
    seed: int
    #: The bits that the planner had added to the downlink when its first ancestor was made.
    finer_bits: float
    #: On disk. With no room there, the newest copy is in memory, and others are None.
    arrays: Tensors | Stored | None = None

    def load(self) -> Tensors | None:
        return self.arrays.tensors() if isinstance(self.arrays, Stored) else self.arrays


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """A blob. `way` is "inquiry", or what it is built on: "whole", "base", "change" or "kept"."""

    way: str
    name: int
    blob: bytes
    #: The tensors of a base that it lists.
    listed: tuple[str, ...] = ()
    #: What the node will hold, if it is to keep the result.
    copy: ServerCopy | None = None
    #: For a few tensors, the first values of the node's model less the server's.
    error: Mapping[str, Array] = field(default_factory=dict)


@dataclass
class Holding:
    reads: Reads = Reads.UNKNOWN
    #: Whether it has said that it reads version 3 of the blob.
    reads_steps: bool = False
    #: How often only plain arrays have worked.
    strikes: int = 0
    copy: ServerCopy | None = None
    #: The tensors of the initial model that it has on its own. None until it is asked.
    base: frozenset[str] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"copy": None}  # Nodes move on while a pickled strategy rests.


class Copies:
    """Keeps the copies on disk, up to a cap."""

    def __init__(self) -> None:
        self._scratch = Scratch(parse_cap(CAP_VARIABLE, os.environ.get(CAP_VARIABLE)))
        self._in_memory: weakref.ref[ServerCopy] | None = None
        self._once = Once()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def has_room(self, model: Layout) -> bool:
        """Whether one more copy fits. The log says so once if it does not."""
        if not (fits := self._scratch.has_room(raw_bytes(model))):
            text = (
                "M22: the server's disk may hold %.0f MB of nodes' copies, and that is used up. "
                "Nodes without a copy are sent more bytes. Set the environment variable "
                f"{CAP_VARIABLE} to more megabytes, or name a larger disk in TMPDIR."
            )
            self._once.log(
                "cap", logging.WARNING, text, self._scratch.cap(raw_bytes(model)) / 2**20
            )
        return fits

    def hold(self, copy: ServerCopy, model: Stream) -> Tensors | None:
        """Make `model` the arrays of `copy`, and return them."""
        copy.arrays = self._scratch.put(model)
        if copy.arrays is None:
            if self._in_memory and (last := self._in_memory()) is not None:
                last.arrays = None
            copy.arrays, self._in_memory = whole(model), weakref.ref(copy)
        return copy.load()
