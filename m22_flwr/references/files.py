"""A node's large state in files, since Flower loses a `Context.state` of 100 MB.

A file is only ever a cache: if it cannot be written or read, the node goes on without it.
"""

import errno
import mmap
import os
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import layout_from_text, layout_text
from m22_flwr.log import logger

_MAGIC = b"M22S\1\0\0\0"
_SUFFIX = ".m22state"
# Tensors start at multiples of this, and are summed in blocks of as many 64-bit words.
_ALIGNMENT = 512
_HEADER = len(_MAGIC) + 8
#: Files of other runs are removed once they are this old.
STALE_SECONDS = 24 * 3600
#: The most that the folder holds, for all nodes and runs together, unless a node sets another cap.
DEFAULT_CAP_MB = 2048


@dataclass(frozen=True)
class Copy:
    """A model that a node holds. Only a released server counts versions under one name."""

    name: int
    version: int
    arrays: Tensors


def state_folder(named: str | None = None) -> Path:
    """`named`, or a folder among the user's caches. A user who has no home gets a temporary one."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    try:
        return (Path(named) if named else Path(cache, "m22-flwr", "state")).expanduser()
    except RuntimeError:
        user = os.getuid() if hasattr(os, "getuid") else "user"
        return Path(tempfile.gettempdir(), f"m22-flwr-{user}")


def remove_run(folder: Path, run: int) -> None:
    """Remove the files of all nodes of a run that is over."""
    for path in folder.glob(f"{run}-*{_SUFFIX}"):
        _remove(path)


def serialised(tensors: Tensors) -> Iterator[Array]:
    """The pieces of the stored form, as bytes: a header, then each tensor in native byte order."""
    text = layout_text(tensors)
    header = np.frombuffer(_MAGIC + len(text).to_bytes(8, "little") + text, np.uint8)
    for tensor in [header, *tensors.values()]:
        if not tensor.dtype.isnative and tensor.dtype.kind in "biuf":
            tensor = tensor.astype(tensor.dtype.newbyteorder("="))
        yield tensor.ravel().view(np.uint8)
        if padding := -tensor.nbytes % _ALIGNMENT:
            yield np.zeros(padding, np.uint8)


def parsed(data: Array, expected: int) -> dict[str, Array] | None:
    """The tensors in stored bytes, as views, or None unless their `checksum` is as expected."""
    at = _HEADER + int.from_bytes(data[len(_MAGIC) : _HEADER].tobytes(), "little")
    if data[: len(_MAGIC)].tobytes() != _MAGIC or at > len(data):
        return None
    tensors = {}
    for name, like in (layout_from_text(data[_HEADER:at].tobytes(), len(data)) or {}).items():
        start = at + -at % _ALIGNMENT
        if (at := start + like.nbytes) > len(data):
            return None
        tensors[name] = data[start:at].view(like.dtype).reshape(like.shape)
    return tensors if checksum(tensors) == expected else None


def checksum(tensors: Tensors) -> int:
    """A CRC of sums over blocks. It finds what a disk does to a file, and is quicker than a CRC."""
    total = 0
    for piece in serialised(tensors):
        whole = len(piece) - len(piece) % (8 * _ALIGNMENT)
        if whole:
            sums = piece[:whole].view(np.uint64).reshape(-1, _ALIGNMENT).sum(axis=1)
            total = zlib.crc32(sums.data, total)
        total = zlib.crc32(piece[whole:].data, total)
    return total


class Store:
    """One node's files in one run. Only their owner can read them."""

    def __init__(self, folder: Path, run: int, node: int, cap: float) -> None:
        self._folder, self._run, self._node, self._cap = folder, run, node, cap

    def write(self, slot: str, tensors: Tensors) -> bool:
        """Replace a slot's file at a stroke, and say whether that worked."""
        partial = None
        try:
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            self._make_room(slot, sum(tensor.nbytes for tensor in tensors.values()))
            handle, partial = tempfile.mkstemp(_SUFFIX, "partial-", self._folder)
            with os.fdopen(handle, "wb") as file:
                file.writelines(piece.data for piece in serialised(tensors))
            Path(partial).replace(self._path(slot))
        except OSError as error:
            logger.warning(
                "M22: this node cannot keep its %s in %s (%s), and goes on without. Name another "
                "folder in the node config m22-state-dir, or another cap in m22-state-mb.",
                slot,
                self._folder,
                error.strerror,
            )
            if partial:
                _remove(Path(partial))
            self.remove(slot)
            return False
        return True

    def read(self, slot: str, expected: int) -> dict[str, Array] | None:
        """What `write` was given, or None unless the file is there and has this checksum."""
        try:
            return parsed(_contents(self._path(slot)), expected)
        except (OSError, ValueError):
            return None

    def remove(self, slot: str) -> None:
        _remove(self._path(slot))

    def _path(self, slot: str) -> Path:
        return self._folder / f"{self._run}-{self._node}-{slot}{_SUFFIX}"

    def _make_room(self, slot: str, size: int) -> None:
        """Remove what other runs left: when it is stale, and from the oldest on to meet the cap.

        This run's files stay. Its nodes take turns, so each would push out the next one's.
        """
        foreign, used = [], size
        for path in self._folder.glob(f"*{_SUFFIX}"):
            with suppress(OSError):
                status = path.stat()
                if path != self._path(slot):
                    used += status.st_size
                if not path.name.startswith(f"{self._run}-"):
                    foreign.append((status.st_mtime, status.st_size, path))
        for written, length, path in sorted(foreign):
            is_stale = time.time() - written > STALE_SECONDS
            if is_stale or (used > self._cap >= size and not path.name.startswith("partial-")):
                _remove(path)
                used -= length
        if used > self._cap:
            raise OSError(errno.EDQUOT, f"it may hold {self._cap / 2**20:,.0f} MB")


def _contents(path: Path) -> Array:
    """Mapped, which spares a copy, where a file that is mapped can still be replaced."""
    if os.name != "posix":
        return np.fromfile(path, np.uint8)
    with path.open("rb") as file:
        return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
