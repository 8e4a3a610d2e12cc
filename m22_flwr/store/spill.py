"""A large round's replies in a file without a name, which never outlives its process."""

import errno
import logging
import tempfile
import threading
from functools import cached_property
from typing import IO

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import like_of
from m22_flwr.log import Once
from m22_flwr.store.files import checksum


class Spill:
    """The file is made on first use."""

    def __init__(self) -> None:
        self._lock, self._once = threading.Lock(), Once()

    def put(self, tensors: Tensors) -> dict[str, "Spilled"] | None:
        """None if the disk has no room for them."""
        try:
            return {name: self._append(tensor) for name, tensor in tensors.items()}
        except OSError as error:
            text = (
                "M22: the server cannot write to its temporary folder (%s), so the round takes "
                "more memory. Name another folder in TMPDIR."
            )
            self._once.log("disk", logging.WARNING, text, error.strerror)
            return None

    def read(self, offset: int, size: int) -> Array:
        data = np.zeros(size, np.uint8)
        with self._lock:
            self._file.seek(offset)
            self._file.readinto(data.data)  # type: ignore[attr-defined]
        return data

    def _append(self, tensor: Array) -> "Spilled":
        data = tensor.reshape(-1).copy().view(np.uint8)
        with self._lock:
            offset = self._file.seek(0, 2)
            self._file.write(data.data)
            self._file.flush()
        return Spilled(self, offset, like_of(tensor), checksum({"": data}))

    @cached_property
    def _file(self) -> IO[bytes]:
        return tempfile.TemporaryFile(prefix="m22-server-")

    def __del__(self) -> None:
        if "_file" in vars(self):
            self._file.close()


class Spilled:
    """One tensor in a `Spill`."""

    def __init__(self, spill: Spill, offset: int, like: Array, total: int) -> None:
        self._spill, self._offset, self._like, self._total = spill, offset, like, total

    def read(self) -> Array:
        """Raises `OSError` unless the file still has what was written."""
        data = self._spill.read(self._offset, self._like.nbytes)
        if checksum({"": data}) != self._total:
            raise OSError(errno.EIO, "a reply on disk is damaged")
        return data.view(self._like.dtype).reshape(self._like.shape)
