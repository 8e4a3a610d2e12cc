"""The server's files, which keep its memory flat: nodes' copies, and a large round's replies."""

import math
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import placeholder
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.log import logger


class Stored:
    """Tensors in a file, which is removed with this object."""

    def __init__(self, path: Path, tensors: Tensors, release: Callable[[Path, int], None]) -> None:
        self._path = path
        self._places: dict[str, tuple[int, Array]] = {}
        weakref.finalize(self, release, path, raw_bytes(tensors))
        with path.open("wb") as file:
            for name, tensor in tensors.items():
                self._places[name] = file.tell(), placeholder(tensor.shape, tensor.dtype)
                file.write(tensor.ravel().view(np.uint8).data)

    def tensor(self, name: str) -> Array:
        """Raises `OSError` or `ValueError` if the file is gone or cut short."""
        offset, like = self._places[name]
        data = np.fromfile(self._path, np.uint8, like.nbytes, offset=offset)
        return data.view(like.dtype).reshape(like.shape)

    def tensors(self) -> dict[str, Array]:
        return {name: self.tensor(name) for name in self._places}


class Scratch:
    """A temporary folder of at most `cap` bytes. It is made on first use, and removed with this."""

    def __init__(self, cap: float = math.inf) -> None:
        self.cap, self.used = cap, 0
        self._folder: Path | None = None
        self._has_warned = False

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return type(self), (self.cap,)  # The files stay with the process that wrote them.

    def has_room(self, size: int) -> bool:
        return self.used + size <= self.cap

    def put(self, tensors: Tensors) -> Stored | None:
        """The tensors in a file, or None if the cap or the disk has no room for them."""
        if not self.has_room(raw_bytes(tensors)):
            return None
        try:
            if self._folder is None:
                self._folder = Path(tempfile.mkdtemp(prefix="m22-server-"))
                weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
            self.used += raw_bytes(tensors)
            return Stored(self._folder / uuid.uuid4().hex, tensors, self._release)
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                logger.warning(
                    "M22: the server cannot write to its temporary folder (%s), so the run takes "
                    "more bytes or more memory. Name another folder in TMPDIR.",
                    error.strerror,
                )
            return None

    def _release(self, path: Path, size: int) -> None:
        self.used -= size
        with suppress(OSError):
            path.unlink()
