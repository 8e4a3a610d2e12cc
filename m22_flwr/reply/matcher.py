"""Which tensor of the reference each tensor of a model is coded against.

A trained tensor is nearest to the one of its own name. A step or a gradient is nearer to zero, and
a reply to one of several models is nearest to a tensor of another name.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import cast, in_wire_order, is_float, is_number
from m22_flwr.codecs.tensors.measures import finite_sample, weighted_median
from m22_flwr.codecs.tensors.roles import split_vectors
from m22_flwr.codecs.tensors.rules import RECORD_SEPARATOR
from m22_flwr.codecs.tensors.search import Nearest

# So many values tell a tensor's size to about 3%.
_SAMPLE = 512
# Zero must leave less than this share of the energy that the namesake leaves.
_ZERO_MARGIN = 0.8
# A tensor of another name must leave less than this share.
_OTHER_MARGIN = 0.25
# A shorter tensor is near another by chance.
_LEAST_SIZE = 8
# A matrix's offset counts for this share of its energy, so that its spread is never mere rounding.
_OFFSET_SHARE = 1e-4


@dataclass(frozen=True)
class Match:
    #: None for zero.
    source: str | None
    #: The size of the tensor, or of its namesake if that is larger.
    rms: float
    #: The size beside which an error in the tensor is judged.
    spread: float


class Matcher:
    """Finds references by a sample of each tensor."""

    def __init__(self, reference: Tensors) -> None:
        self._floats = {n: t for n, t in in_wire_order(reference).items() if is_float(t.dtype)}
        self._reference = reference
        self._by_shape: dict[tuple[int, ...], list[str]] = defaultdict(list)
        for name, tensor in self._floats.items():
            self._by_shape[tensor.shape].append(name)
        self._samples: dict[str, Array] = {}
        self._searches: dict[tuple[int, ...], Nearest] = {}

    def knows(self, name: str, tensor: Array) -> bool:
        """Whether the reference has this tensor, or any that it could derive from."""
        namesake = self._reference.get(name)
        is_same = namesake is not None and namesake.shape == tensor.shape
        return is_same or (tensor.size >= _LEAST_SIZE and tensor.shape in self._by_shape)

    def match(self, name: str, tensor: Array, *, others: bool) -> Match:
        """For a floating-point tensor. With `others`, tensors of other names may serve too."""
        seen, namesake = finite_sample(tensor, _SAMPLE), self._namesake(name, tensor)
        source, least = None, float(seen @ seen)
        if namesake is not None:
            # Zeros travel as a mask, so only the other values tell what it derives from.
            gap = np.where(seen == 0, 0, seen - self._sample(namesake))
            if least >= _ZERO_MARGIN * float(gap @ gap) and (
                seen.any() or not self._sample(namesake).any()
            ):
                source, least = namesake, self._distance(seen, namesake)
        names = self._by_shape.get(tensor.shape, [])
        if others and tensor.size >= _LEAST_SIZE and names and names != [source]:
            if tensor.shape not in self._searches:
                self._searches[tensor.shape] = Nearest([self._sample(n) for n in names])
            place = self._searches[tensor.shape].place(seen)
            if self._distance(seen, names[place]) < _OTHER_MARGIN * least:
                source, self._searches[tensor.shape].last_find = names[place], place
        sent_name = source if namesake is None else namesake
        sent = np.zeros(1) if sent_name is None else self._sample(sent_name)
        spread = self._trusted_spread(seen, sent, tensor.ndim)
        return Match(source, max(_rms(seen), _rms(sent)), spread)

    def _trusted_spread(self, seen: Array, sent: Array, axes: int) -> float:
        """The sent tensor's spread, or a reply's that has grown within the size of a weight.

        A reply that is larger still may hold a part that cancels in the sum, and its error stays.
        """
        own, before = _spread(seen, axes), _spread(sent, axes)
        if own <= before:
            return before
        if own <= self._typical_rms or not self._typical_rms:
            return own
        is_blank = not sent.any() or (axes > 1 and sent.min() == sent.max())
        return max(before, self._typical_rms) if is_blank else before

    @cached_property
    def _typical_rms(self) -> float:
        """Of the reference's weights that are not zero. 0 if there are none."""
        weights = split_vectors({name: t for name, t in self._floats.items() if t.size})[0]
        sizes = [(_rms(self._sample(name)), self._floats[name].size) for name in weights]
        return weighted_median([(rms, size) for rms, size in sizes if rms])

    def _namesake(self, name: str, tensor: Array) -> str | None:
        for each in (name, name.rpartition(RECORD_SEPARATOR)[2]):
            if each in self._floats and self._floats[each].shape == tensor.shape:
                return each
        return None

    def _sample(self, name: str) -> Array:
        if name not in self._samples:
            self._samples[name] = finite_sample(self._floats[name], _SAMPLE)
        return self._samples[name]

    def _distance(self, seen: Array, name: str) -> float:
        gap = seen - self._sample(name)
        return float(gap @ gap)


def aligned(base: Tensors, model: Tensors) -> dict[str, Array]:
    """The tensor of `base` that each of `model` was trained from, under its name and in its dtype.

    They are paired by their values, since a checkpoint's names and order are not the model's.
    """
    by_shape: dict[tuple[int, ...], list[str]] = defaultdict(list)
    for name, tensor in base.items():
        if is_number(tensor.dtype) and tensor.size:
            by_shape[tensor.shape].append(name)
    samples = {
        shape: np.array([finite_sample(base[name], _SAMPLE) for name in names])
        for shape, names in by_shape.items()
    }
    pairs = {}
    for name, tensor in model.items():
        if not (is_number(tensor.dtype) and tensor.shape in by_shape):
            continue
        seen = finite_sample(tensor, _SAMPLE)
        distances = np.square(samples[tensor.shape] - seen).sum(axis=1)
        nearest = by_shape[tensor.shape][distances.argmin()]
        if nearest == name or distances.min() <= _ZERO_MARGIN * float(seen @ seen):
            pairs[name] = cast(base[nearest], tensor.dtype)
    return pairs


def _rms(seen: Array) -> float:
    return float((seen @ seen / len(seen)) ** 0.5)


def _spread(seen: Array, axes: int) -> float:
    """The rms, about the mean for a matrix: a common offset tells nothing about its detail."""
    square = float(seen @ seen) / len(seen)
    mean = float(seen.sum()) / len(seen) if axes > 1 else 0.0
    return float(max(square - mean**2, _OFFSET_SHARE * square) ** 0.5)
