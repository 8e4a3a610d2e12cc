"""The server's files, which keep its memory flat: nodes' copies, and a large round's replies."""

import shutil
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import TypeAlias

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import in_wire_order, like_of
from m22_flwr.log import logger
from m22_flwr.store import files
from m22_flwr.store.lazy import Stream

Mappings: TypeAlias = weakref.WeakValueDictionary[int, Array]


class Stored:
    """Tensors in a file, which is given up with this object."""

    def __init__(self, path: Path, tensors: Stream) -> None:
        self._path = path
        self._layout = {name: like_of(tensor) for name, tensor in tensors.items()}
        self._offsets = files.offsets(in_wire_order(tensors))
        self._checksum = files.write(path, in_wire_order(tensors))
        #: The mappings of the file, by their ids, for as long as anything has a view of them.
        self.mappings: Mappings = weakref.WeakValueDictionary()

    def tensors(self) -> dict[str, Array] | None:
        """Views of the file, or None if it is gone or damaged."""
        data = files.loaded(self._path, is_read_once=False)
        self.mappings[id(data)] = data
        found = files.parsed(data, self._checksum)
        return None if found is None else {name: found[name] for name in self._layout}

    def tensor(self, name: str) -> Array:
        """One tensor, unchecked. Raises `OSError` or `ValueError` if the file is gone or short."""
        like = self._layout[name]
        data = np.fromfile(self._path, np.uint8, like.nbytes, offset=self._offsets[name])
        is_swapped = like.dtype.kind in "biuf" and not like.dtype.isnative
        return data.view(like.dtype.newbyteorder() if is_swapped else like.dtype).reshape(
            like.shape
        )


class Scratch:
    """A temporary folder. It is made on first use, and removed with this object.

    It holds at most `cap` bytes. None is `files.default_cap`.
    """

    def __init__(self, cap: float | None) -> None:
        self._cap, self._used = cap, 0
        self._folder: Path | None = None
        #: A file that was given up, and that the next tensors are written over.
        self._spare: list[Path] = []
        self._has_warned = False

    def __reduce__(self) -> tuple[type, tuple[float | None]]:
        return type(self), (self._cap,)  # The files stay with the process that wrote them.

    def cap(self, model_bytes: int) -> float:
        """The most bytes that it may hold of models of this size."""
        if self._cap is not None:
            return self._cap
        try:
            return files.default_cap(self._made_folder(), model_bytes, self._used)
        except OSError as error:
            self._warn(error)
            return 0

    def has_room(self, size: int) -> bool:
        return self._used + size <= self.cap(size)

    def put(self, tensors: Stream) -> Stored | None:
        """The tensors in a file, or None if the cap or the disk has no room for them."""
        size = sum(tensor.nbytes for tensor in tensors.values())
        if not self.has_room(size):
            return None
        path = None
        try:
            path = self._next_path()
            stored = Stored(path, tensors)
        except OSError as error:
            self._warn(error)
            if path is not None:
                files.remove(path)
            return None
        self._used += size
        weakref.finalize(stored, self._release, path, size, stored.mappings)
        return stored

    def _next_path(self) -> Path:
        folder = self._made_folder()
        name = self._spare.pop().name if self._spare else uuid.uuid4().hex
        return folder / name

    def _made_folder(self) -> Path:
        """A new one if it is gone: systems clean their temporary folders while a long run lasts."""
        if self._folder is None or not self._folder.is_dir():
            Path(tempfile.gettempdir()).mkdir(0o700, parents=True, exist_ok=True)
            self._folder = Path(tempfile.mkdtemp(prefix="m22-server-"))
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        return self._folder

    def _warn(self, error: OSError) -> None:
        if not self._has_warned:
            self._has_warned = True
            logger.warning(
                "M22: the server cannot write to its temporary folder (%s), so the run takes "
                "more bytes or more memory. Name another folder in TMPDIR.",
                error.strerror,
            )

    def _release(self, path: Path, size: int, mappings: Mappings) -> None:
        self._used -= size
        if self._spare or mappings:  # To write over a mapped file would change its views.
            files.remove(path)
        else:
            self._spare.append(path)
