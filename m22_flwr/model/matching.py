"""Which tensor of the reference each tensor of a model is coded against.

A trained tensor is nearest to the one of its own name. A step or a gradient is nearer to zero, and
a reply to one of several models is nearest to a tensor of another name.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import is_float
from m22_flwr.codecs.tensors.measures import finite_sample
from m22_flwr.codecs.tensors.rules import RECORD_SEPARATOR

_SAMPLE = 512
# Zero, or another tensor, must leave less than this share of the energy that the namesake leaves.
_ZERO_MARGIN, _OTHER_MARGIN = 0.8, 0.25
# A shorter tensor is near another by chance.
_LEAST_SIZE = 8


@dataclass(frozen=True)
class Match:
    """`source` is None for zero. `rms` is the size of the tensor, or of its larger namesake."""

    source: str | None
    rms: float
    #: The same about the mean, for a matrix: a common offset tells nothing about its detail.
    spread: float


class Matcher:
    """Finds references by a sample of each tensor."""

    def __init__(self, reference: Tensors) -> None:
        self._reference = reference
        self._by_shape: dict[tuple[int, ...], list[str]] = defaultdict(list)
        for name, tensor in reference.items():
            if is_float(tensor.dtype):
                self._by_shape[tensor.shape].append(name)
        self._samples: dict[tuple[int, ...], Array] = {}

    def knows(self, name: str, tensor: Array) -> bool:
        """Whether the reference has this tensor, or any that it could derive from."""
        namesake = self._reference.get(name)
        is_same = namesake is not None and namesake.shape == tensor.shape
        return is_same or (tensor.size >= _LEAST_SIZE and tensor.shape in self._by_shape)

    def match(self, name: str, tensor: Array, *, others: bool) -> Match:
        """For a floating-point tensor. With `others`, tensors of other names may serve too."""
        seen, names = finite_sample(tensor, _SAMPLE), self._by_shape.get(tensor.shape, [])
        own = next((n for n in (name, name.rpartition(RECORD_SEPARATOR)[2]) if n in names), None)
        if not names:
            return Match(None, *_sizes(seen, tensor.ndim))
        if tensor.shape not in self._samples:
            self._samples[tensor.shape] = np.array(
                [finite_sample(self._reference[n], _SAMPLE) for n in names]
            )
        samples = self._samples[tensor.shape]
        source, sizes, least = None, _sizes(seen, tensor.ndim), float(seen @ seen)
        if own is not None:
            namesake = samples[names.index(own)]
            sizes = max(sizes, _sizes(namesake, tensor.ndim))
            if least >= _ZERO_MARGIN * (distance := float(np.square(seen - namesake).sum())):
                source, least = own, distance
        if others and tensor.size >= _LEAST_SIZE:
            distances = np.square(samples - seen).sum(axis=1)
            if distances.min() < _OTHER_MARGIN * least:
                source = names[int(distances.argmin())]
        return Match(source, *sizes)


def _sizes(seen: Array, axes: int) -> tuple[float, float]:
    square, mean = float(seen @ seen) / len(seen), float(seen.sum()) / len(seen)
    return square**0.5, max(square - mean**2 * (axes > 1), square / 1e4) ** 0.5
