"""The K largest magnitudes across tensors, for any K, without a sort or a copy of them all."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from m22_flwr.arrays import Array

# So many magnitudes place a threshold to within a few percent of K.
_SAMPLE = 1 << 14
# A shortlist aims this many standard errors of the sample above K.
_MARGIN = 4
# The temporary arrays of so many values stay in the cache.
_BLOCK = 1 << 16
_LEAST = float(np.finfo(np.float32).smallest_subnormal)


class Kept(NamedTuple):
    """Some of a tensor's values, and their ascending positions."""

    positions: Array
    values: Array

    def where(self, mask: Array) -> "Kept":
        places = mask.nonzero()[0]
        return Kept(self.positions.take(places), self.values.take(places))


class Selector:
    """Selects among flat float32 tensors. A zero is never kept.

    A sample tells a floor that somewhat more than K magnitudes reach. One pass lists those, and the
    exact selection reads only that shortlist. It holds `headroom` times K, for a caller that may
    go on to a larger K.
    """

    def __init__(self, tensors: list[Array], headroom: float = 1) -> None:
        self.tensors, self._headroom = tensors, headroom
        self.size = sum(tensor.size for tensor in tensors)
        self._stride = self.size // _SAMPLE | 1
        parts = [tensor[:: self._stride] for tensor in tensors]
        self._sample = np.sort(np.abs(np.concatenate([*parts, np.zeros(0, np.float32)])))[::-1]
        self._shortlist: list[Kept] = []
        self._magnitudes = np.zeros(0, np.float32)

    @cached_property
    def nonzero(self) -> int:
        """The largest K."""
        return sum(int(np.count_nonzero(tensor != 0)) for tensor in self.tensors)

    def with_ties(self, count: int) -> int:
        """`count`, raised to take in every value as large as the last one."""
        threshold = self._threshold(count)
        return int(np.count_nonzero(self._magnitudes >= threshold))

    def largest(self, count: int) -> list[Kept]:
        """What each tensor keeps. Among equal magnitudes the earlier ones win."""
        threshold = self._threshold(count)
        ties = count - int(np.count_nonzero(self._magnitudes > threshold))
        kept = []
        for listed in self._shortlist:
            magnitudes = np.abs(listed.values)
            is_kept = magnitudes > threshold
            if ties:
                tied = (magnitudes == threshold).nonzero()[0][:ties]
                is_kept[tied] = True
                ties -= len(tied)
            kept.append(listed.where(is_kept))
        return kept

    def roughly_largest(self, count: int) -> list[Array]:
        """Each tensor's positions for about this K, sooner than `largest` gives them."""
        self._list(count)
        stride = len(self._magnitudes) // _SAMPLE | 1
        sample = np.sort(self._magnitudes[::stride])
        threshold = sample[-math.ceil(count / stride)]
        return [
            listed.positions.compress(np.abs(listed.values) >= threshold)
            for listed in self._shortlist
        ]

    def _threshold(self, count: int) -> Array:
        """The magnitude of this rank, from 1 to `nonzero`."""
        self._list(count)
        self._magnitudes.partition(-count)
        threshold: Array = self._magnitudes[-count]
        return threshold

    def _list(self, count: int) -> None:
        """See that the shortlist has `count` values. A sample that misleads costs more passes."""
        rank = self._headroom * count / self._stride
        rank += _MARGIN * math.sqrt(rank) + 1
        while len(self._magnitudes) < min(count, self.nonzero):
            floor = float(self._sample[int(rank)]) if rank < len(self._sample) else 0
            self._shortlist = [_reaching(tensor, max(floor, _LEAST)) for tensor in self.tensors]
            self._magnitudes = np.concatenate([listed.values for listed in self._shortlist])
            np.abs(self._magnitudes, out=self._magnitudes)
            rank *= 2


def _reaching(tensor: Array, floor: float) -> Kept:
    """The values whose magnitude is at least `floor`."""
    mask = np.empty(len(tensor), np.bool_)
    for start in range(0, len(tensor), _BLOCK):
        block = slice(start, start + _BLOCK)
        np.greater_equal(np.abs(tensor[block]), floor, out=mask[block])
    positions = mask.nonzero()[0]
    return Kept(positions, tensor.take(positions))
