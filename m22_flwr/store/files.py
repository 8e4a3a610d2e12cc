"""Tensors in a file, and a node's folder of them. Flower loses a `Context.state` of 100 MB.

A file is only ever a cache: if it cannot be written or read, the node goes on without it.
"""

import errno
import os
import shutil
import tempfile
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import reduce
from pathlib import Path

import numpy as np

from m22_flwr.arrays import Array, Layout, Tensors
from m22_flwr.bitstream.layout import layout_from_text, layout_text
from m22_flwr.errors import SettingsError
from m22_flwr.log import logger
from m22_flwr.store.lazy import Stream, blocks, mapped

_MAGIC = b"M22S\1\0\0\0"
_SUFFIX = ".m22state"
# Tensors start at multiples of this, and are summed in blocks of as many 64-bit words.
_ALIGNMENT = 512
_HEADER = len(_MAGIC) + 8
#: Files of other runs are removed once they are this old.
STALE_SECONDS = 24 * 3600
# Values. The bytes of a piece are then whole blocks of the checksum, in any dtype.
_PIECE = 1 << 17
# Unless the user sets a cap, a folder may hold so many models, or so many bytes if that is more.
_MOST_MODELS = 64
_LEAST_CAP = 4 * 2**30
# And no more than this share of the space that the disk has for it.
_DISK_SHARE = 0.5
# A system has one of the last two flags: not to follow a link, and not to translate line ends.
_OVERWRITE = os.O_WRONLY | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)


def state_folder(named: str | None = None) -> Path:
    """`named`, or a folder among the user's caches. A user who has no home gets a temporary one."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    try:
        return (Path(named) if named else Path(cache, "m22-flwr", "state")).expanduser()
    except RuntimeError:
        user = os.getuid() if hasattr(os, "getuid") else "user"
        return Path(tempfile.gettempdir(), f"m22-flwr-{user}")


def parse_cap(setting: str, megabytes: object) -> float | None:
    """The bytes that a user's setting allows, or None if it is not set."""
    if megabytes is None:
        return None
    with suppress(ValueError):
        if (cap := float(str(megabytes))) >= 0:
            return cap * 2**20
    raise SettingsError(f"{setting} must be a number of megabytes, 0 or more, not {megabytes!r}.")


def default_cap(folder: Path, model_bytes: int, used: int) -> float:
    """The most bytes for a folder that holds `used` already."""
    space = shutil.disk_usage(folder).free + used
    return min(max(_LEAST_CAP, _MOST_MODELS * model_bytes), _DISK_SHARE * space)


def remove_run(folder: Path, run: int) -> None:
    """Remove the files of all nodes of a run that is over."""
    for path in folder.glob(f"{run}-*{_SUFFIX}"):
        remove(path)


def serialised(tensors: Stream) -> Iterator[Array]:
    """The pieces of the stored form, as bytes: a header, then each tensor in native byte order."""
    text = layout_text(tensors)
    header = np.frombuffer(_MAGIC + len(text).to_bytes(8, "little") + text, np.uint8)
    for tensor in [header, *tensors.values()]:
        for piece in blocks(tensor, _PIECE):
            if not piece.dtype.isnative and piece.dtype.kind in "biuf":
                piece = piece.astype(piece.dtype.newbyteorder("="))
            yield piece.view(np.uint8)
        if padding := -tensor.nbytes % _ALIGNMENT:
            yield np.zeros(padding, np.uint8)


def parsed(data: Array, expected: int | None) -> dict[str, Array] | None:
    """The tensors in stored bytes, as views, or None if their `checksum` is not the `expected`."""
    at = _HEADER + int.from_bytes(data[len(_MAGIC) : _HEADER].tobytes(), "little")
    if data[: len(_MAGIC)].tobytes() != _MAGIC or at > len(data):
        return None
    layout = layout_from_text(data[_HEADER:at].tobytes(), len(data)) or {}
    tensors = {}
    for name, start in offsets(layout).items():
        like = layout[name]
        if start + like.nbytes > len(data):
            return None
        tensors[name] = data[start : start + like.nbytes].view(like.dtype).reshape(like.shape)
    return tensors if expected is None or checksum(tensors) == expected else None


def offsets(layout: Layout) -> dict[str, int]:
    """Where each tensor starts in the stored form."""
    found, at = {}, _HEADER + len(layout_text(layout))
    for name, like in layout.items():
        found[name] = at + -at % _ALIGNMENT
        at = found[name] + like.nbytes
    return found


def checksum(tensors: Tensors) -> int:
    """A CRC of sums over blocks. It finds what a disk does to a file, and is quicker than a CRC."""
    return total_of(serialised(tensors))


def total_of(pieces: Iterable[Array]) -> int:
    """The same, from what `serialised` gives."""
    return reduce(_with_piece, pieces, 0)


def write(path: Path, tensors: Stream) -> int:
    """Write the stored form, and return its `checksum`.

    An old file is written over, which takes a third of the time that a new one does. If that is
    cut short, no checksum fits the file. `tensors` must not be views of it.
    """
    total = 0
    with open(os.open(path, _OVERWRITE, 0o600), "wb") as file:  # noqa: PTH123
        for piece in serialised(tensors):
            file.write(piece.data)
            total = _with_piece(total, piece)
        file.truncate()
    return total


def loaded(path: Path) -> Array:
    """A file's bytes, for `parsed`. There are none if it cannot be read."""
    try:
        if os.name != "posix":  # Elsewhere, a file that is mapped cannot be replaced.
            return np.fromfile(path, np.uint8)
        with path.open("rb") as file:
            return mapped(file.fileno())
    except (OSError, ValueError):
        return np.zeros(0, np.uint8)


def _with_piece(total: int, piece: Array) -> int:
    whole = len(piece) - len(piece) % (8 * _ALIGNMENT)
    if whole:
        sums = piece[:whole].view(np.uint64).reshape(-1, _ALIGNMENT).sum(axis=1)
        total = zlib.crc32(sums.data, total)
    return zlib.crc32(piece[whole:].data, total)


class Store:
    """One node's files in one run. Only their owner can read them.

    `cap` is in bytes, for all nodes and runs that share the folder. None is `default_cap`.
    """

    def __init__(self, folder: Path, run: int, node: int, cap: float | None) -> None:
        self._folder, self._run, self._node, self._cap = folder, run, node, cap

    def write(self, slot: str, tensors: Stream) -> int | None:
        """Replace a slot's file. Returns its checksum, or None if that failed."""
        try:
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            self._make_room(slot, sum(tensor.nbytes for tensor in tensors.values()))
            return write(self._path(slot), tensors)
        except OSError as error:
            logger.warning(
                "M22: this node cannot keep its %s in %s (%s), and goes on without. Name another "
                "folder in the node config m22-state-dir, or another cap in m22-state-mb.",
                slot.removeprefix("next-"),
                self._folder,
                error.strerror,
            )
            self.remove(slot)
            return None

    def read(self, slot: str, expected: int | None) -> dict[str, Array] | None:
        """What `write` was given, or None unless the file is there and has this checksum."""
        return parsed(loaded(self._path(slot)), expected)

    def rename(self, old: str, new: str) -> bool:
        """Give one slot's file to another, and say whether that has worked."""
        remove(self._path(new))  # Before it renames over a file, ext4 writes the new one out.
        try:
            self._path(old).replace(self._path(new))
        except OSError:
            return False
        return True

    def remove(self, slot: str) -> None:
        remove(self._path(slot))
        remove(self._path(f"{slot}-label"))

    def label(self, slot: str, name: int, total: int) -> None:
        """Let a later run find this slot's file, whose checksum is `total`, by its `name`."""
        with suppress(OSError):
            path = self._path(f"{slot}-label")
            with open(os.open(path, _OVERWRITE | os.O_TRUNC, 0o600), "wb") as file:  # noqa: PTH123
                file.write(b"%d %d" % (name, total))

    def inherit(self, slot: str, name: int) -> int | None:
        """Take over the file that this node has labelled so in any run. Returns its checksum."""
        for label in self._folder.glob(f"*-{self._node}-{slot}-label{_SUFFIX}"):
            with suppress(OSError, ValueError):
                found, total = map(int, label.read_bytes().split())
                if found == name:
                    label.with_name(label.name.replace("-label", "")).replace(self._path(slot))
                    label.replace(self._path(f"{slot}-label"))
                    return total
        return None

    def _path(self, slot: str) -> Path:
        return self._folder / f"{self._run}-{self._node}-{slot}{_SUFFIX}"

    def _make_room(self, slot: str, size: int) -> None:
        """Remove what other runs left: when it is stale, and from the oldest on to meet the cap.

        This run's files stay. Its nodes take turns, so each would push out the next one's.
        The file that this one is to replace does not count.
        """
        foreign, used, replaced = [], size, 0
        outgoing = self._path(slot), self._path(slot.removeprefix("next-"))
        for path in self._folder.glob(f"*{_SUFFIX}"):
            with suppress(OSError):
                status = path.stat()
                if path not in outgoing:
                    used += status.st_size
                else:
                    replaced += status.st_size
                if not path.name.startswith(f"{self._run}-"):
                    foreign.append((status.st_mtime, status.st_size, path))
        cap = self._cap
        if cap is None:
            cap = default_cap(self._folder, size, used - size + replaced)
        for written, length, path in sorted(foreign):
            is_stale = time.time() - written > STALE_SECONDS
            if is_stale or used > cap >= size:
                remove(path)
                used -= length
        if used > cap:
            raise OSError(errno.EDQUOT, f"it may hold {cap / 2**20:,.0f} MB")


def remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
