"""Searches among a model's tensors, in a time that is linear in their number."""

from collections.abc import Hashable

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.codecs.tensors.measures import content_checksum, is_identical, sample

# Far more tensors of one shape than a model of ordinary depth has between a tensor and its like.
_REACH = 64
# So many values tell trained tensors apart.
_GLANCE = 64


class Nearest:
    """Finds the nearest of many `samples`. The first searches try them all.

    Later ones stay around the last find, as the tensors of one model lie together.
    """

    def __init__(self, samples: list[Array]) -> None:
        #: The caller sets this to a place that it has accepted.
        self.last_find = 0
        self._samples = np.array(samples)
        self._energies = np.vecdot(self._samples, self._samples)
        self._searches = 0

    def place(self, seen: Array) -> int:
        self._searches += 1
        start, end = 0, len(self._samples)
        if self._searches > _REACH:
            start, end = max(self.last_find - _REACH, 0), self.last_find + _REACH
        products = np.vecdot(self._samples[start:end], seen)
        return start + int((self._energies[start:end] - 2 * products).argmin())


class Ties:
    """Finds the earlier tensor that a tensor repeats. Only look-alikes are read whole."""

    def __init__(self) -> None:
        self._unread: dict[Hashable, dict[str, Array]] = {}
        self._read: dict[Hashable, tuple[str, Array]] = {}

    def twin(self, name: str, tensor: Array) -> tuple[str, bool] | None:
        """The twin's name, and whether it is transposed. A tensor without one is remembered."""
        if tensor.size < 2:
            return None
        seen = tensor.diagonal()[:_GLANCE] if tensor.ndim == 2 else sample(tensor, _GLANCE)
        look = tensor.dtype, tensor.size, seen.tobytes()
        if look not in self._unread:
            self._unread[look] = {name: tensor}
            return None
        for earlier, values in self._unread[look].items():
            self._read[_content(values)] = earlier, values
        self._unread[look] = {}
        for transposed in (False, True) if tensor.ndim == 2 else (False,):
            turned = tensor.T if transposed else tensor
            found = self._read.get(_content(turned))
            if found and is_identical(turned, found[1]):
                return found[0], transposed
        self._unread[look] = {name: tensor}
        return None


def _content(tensor: Array) -> Hashable:
    return tensor.dtype, tensor.shape, content_checksum({"": tensor})
