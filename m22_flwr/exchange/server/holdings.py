"""What the server knows of each node: what it can read, and what it holds."""

import math
import os
import weakref
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from m22_flwr.arrays import Tensors
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.errors import SettingsError
from m22_flwr.references import files
from m22_flwr.references.scratch import Scratch, Stored

#: The environment variable that caps the nodes' copies on the server's disk, in MB.
CAP_VARIABLE = "M22_SERVER_MB"
DEFAULT_CAP_MB = 4096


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
    identity: object
    version: int
    round: int
    #: Whether it is that model, bit for bit.
    shared: bool
    #: In memory for the newest copy, on disk for others, and None where there was no room.
    arrays: Tensors | Stored | None
    checksum: int = 0

    def load(self) -> Tensors | None:
        if not isinstance(self.arrays, Stored):
            return self.arrays
        try:
            arrays = self.arrays.tensors()
        except (OSError, ValueError):
            return None
        return arrays if files.checksum(arrays) == self.checksum else None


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


@dataclass
class Holding:
    reads: Reads = Reads.UNKNOWN
    #: How often only plain arrays have worked.
    strikes: int = 0
    copy: ServerCopy | None = None
    #: The tensors of the initial model that it has on its own. None until it is asked.
    base: frozenset[str] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"copy": None}  # Nodes move on while a pickled strategy rests.


class Copies:
    """Keeps one copy in memory, and the others on disk, up to a cap."""

    def __init__(self) -> None:
        self._scratch = Scratch(_cap())
        self._newest: weakref.ref[ServerCopy] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def has_room(self, model: Tensors) -> bool:
        return self._scratch.has_room(raw_bytes(model))

    def add(self, copy: ServerCopy) -> None:
        last = self._newest() if self._newest else None
        if last is not None and (arrays := last.load()) is not None:
            last.checksum, last.arrays = files.checksum(arrays), self._scratch.put(arrays)
        self._newest = weakref.ref(copy)


def _cap() -> float:
    text = os.environ.get(CAP_VARIABLE, str(DEFAULT_CAP_MB))
    try:
        megabytes = float(text)
    except ValueError:
        megabytes = math.nan
    if not megabytes >= 0:
        raise SettingsError(
            f"{CAP_VARIABLE} must be a number of megabytes, 0 or more, not {text!r}."
        )
    return megabytes * 2**20
