"""P, the share of an error e in its model that one training undoes: P = −⟨u, e⟩ / ⟨e, e⟩.

The error is the rounding of the published model, or else a *probe* of random signs. A node adds
one to its own model, or the server to the mean. Only the first values of each tensor take part.
"""

import math
import struct
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from m22_flwr.arrays import Array, Layout
from m22_flwr.bitstream.layout import like_of
from m22_flwr.bitstream.noise import random_signs
from m22_flwr.codecs.tensors.inputs import computable
from m22_flwr.codecs.tensors.measures import difference, dot, energy, head
from m22_flwr.store.lazy import Lazy, Read, Stream, Tensor, reader

#: A difference of so many standard errors is no chance.
CLEAR = 3
# So many values tell P to 0.0005, from an error as large as the update.
_MEASURED_VALUES = 1 << 22
# Adapters' noise is so high that P must be known more finely. So many times more values take part.
_MORE_OF_ADAPTERS = 4
_FIELDS = struct.Struct("<ff")
# No measurement counts as finer than this, whatever a node says.
_LEAST_ERROR = 1e-6


class Undoing(NamedTuple):
    """P, and its standard error."""

    share: float
    error: float

    @property
    def most(self) -> float:
        """Training that amplifies an error does as much harm, so either sign counts."""
        return abs(self.share) + self.error

    @property
    def least(self) -> float:
        return max(abs(self.share) - self.error, 0.0)

    def pack(self) -> bytes:
        return _FIELDS.pack(min(max(self.share, -1e6), 1e6), min(self.error, 1e6))

    @classmethod
    def unpack(cls, data: bytes) -> "Undoing | None":
        share, error = _FIELDS.unpack_from(data) if len(data) >= _FIELDS.size else (0, math.nan)
        return cls(share, max(error, _LEAST_ERROR)) if math.isfinite(share + error) else None


def pooled(found: Iterable[Undoing]) -> Undoing | None:
    """The mean of independent measurements, each weighted by its precision."""
    pairs = [(each.share, each.error**-2) for each in found]
    if not (total := sum(weight for _, weight in pairs)):
        return None
    return Undoing(sum(share * weight for share, weight in pairs) / total, total**-0.5)


def measured_share(model: Layout) -> float:
    """The share of each tensor that takes part."""
    return min(_MEASURED_VALUES / max(sum(tensor.size for tensor in model.values()), 1), 1.0)


def first_values(tensor: Tensor, share: float) -> Array:
    return computable(head(tensor, math.ceil(share * tensor.size)))


def undoing(
    updates: Stream, errors: Mapping[str, Array], noises: Mapping[str, float] | None = None
) -> Undoing | None:
    """P of the tensors in `errors`. Each counts by the energy of the error that it will get.

    That is its update's energy, times its noise if those differ.
    """
    share = variance = total = 0.0
    with np.errstate(all="ignore"):
        for name in sorted(errors.keys() & updates.keys()):
            update = head(updates[name], len(errors[name])).astype(np.float32, copy=False)
            error = errors[name] * (update != 0)  # Rows that did not move get no noise.
            if (own := energy(error)) > 0:
                weight = energy(update) * (noises[name] if noises else 1)
                share -= weight * dot(update, error) / own
                variance += (weight / own) ** 2 * energy(update * error)
                total += weight
    if not 0 < total < math.inf or not math.isfinite(share + variance):
        return None
    return Undoing(share / total, max(math.sqrt(variance) / total, _LEAST_ERROR))


def add_probe(total: Array, name: str, size: float, seed: int, share: float) -> Array:
    """The server's probe, added in place to the first values of `total` where they have moved."""
    values = total.reshape(-1)[: math.ceil(share * total.size)]
    magnitude = size * math.sqrt(energy(values) / max(int(np.count_nonzero(values)), 1))
    probe: Array = random_signs(seed, name, len(values), magnitude) * (values != 0)
    values += probe
    return probe


class Probe:
    """Random signs on the first values of some tensors, at `size` times each tensor's own.

    `partners` has the sizes that stand for those of adapters' B.
    """

    def __init__(
        self, size: float, seed: int, model: Layout, partners: Mapping[str, float]
    ) -> None:
        self._size, self._seed, self._partners = size, seed, partners
        self._share = min(measured_share(model) * (_MORE_OF_ADAPTERS if partners else 1), 1)
        self._errors: dict[str, Array] = {}

    def added_to(self, tensor: Tensor, name: str) -> Tensor:
        clean = first_values(tensor, self._share)
        own = math.sqrt(energy(clean) / len(clean))
        magnitude = self._size * max(own, self._partners.get(name, 0))
        probed = (clean + random_signs(self._seed, name, len(clean), magnitude)).astype(
            tensor.dtype
        )
        self._errors[name] = difference(probed, clean).astype(np.float32, copy=False)

        def open_tensor() -> Read:
            read = reader(tensor)

            def with_probe(start: int, stop: int) -> Array:
                if start >= len(probed):
                    return read(start, stop)
                rest = [read(len(probed), stop)] if stop > len(probed) else []
                return np.concatenate([probed[start:stop], *rest])

            return with_probe

        return Lazy(like_of(tensor), open_tensor)

    def measure(self, updates: Stream, noises: Mapping[str, float] | None = None) -> Undoing | None:
        return undoing(updates, self._errors, noises)
