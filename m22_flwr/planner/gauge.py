"""One round's measurements, from the first values of the decoded replies.

Unbiased codecs and sketches keep inner products. So the agreement C, which is the mean inner
product of two nodes' updates over the energy of their mean, needs nothing more from the nodes.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import is_float
from m22_flwr.codecs.tensors.measures import energy
from m22_flwr.codecs.tensors.roles import split_vectors
from m22_flwr.planner.probe import Undoing, first_values, measured_share, pooled, undoing
from m22_flwr.sketch.linear import Coefficients
from m22_flwr.store.lazy import Stream

# Nodes state their noise to about this share, so a smaller signal cannot be told from it.
_RESOLUTION = 0.05


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What one round has shown. None is what it could not show."""

    undoing: Undoing | None
    agreement: float | None
    #: The mean's noise for each unit of a reply's: 1 / n for n equal updates, 1 for independent
    #: ones, and more where they cancel.
    gain: float
    #: The share of the mean's energy that low-rank factors leave to the sketch.
    remainder: float | None
    #: The root mean square of each tensor's mean update.
    sizes: dict[str, float] = field(default_factory=dict)


class Gauge:
    """Takes the replies to `model` one by one. The model has the probe `errors` in it, if any."""

    def __init__(self, model: Tensors, errors: Tensors) -> None:
        self._errors = errors
        self._model, self._share = model, measured_share(model)
        floats = {name: tensor for name, tensor in model.items() if is_float(tensor.dtype)}
        self._vectors = split_vectors(floats)[1].keys()
        #: Weighted sums, by a tensor's name and "update", "rows" or "sums".
        self._sums: dict[tuple[str, str], Array] = {}
        self._undoings: list[Undoing] = []
        #: Sums of the weights, of their squares, and of those times a reply's energy and noise.
        self._weight = self._squares = self._energy = self._noise = 0.0

    def add(
        self,
        weight: float,
        updates: Stream,
        sketched: Mapping[str, Coefficients],
        noises: tuple[float, float],
    ) -> None:
        """A reply, with the noise of its `updates` and that of what it has `sketched`."""
        parts = {(name, "update"): update for name, update in updates.items()}
        for name, own in sketched.items():
            parts |= {(name, "rows"): own.rows, (name, "sums"): own.sums}
        if not (parts and 0 < weight < math.inf):
            return
        self._weight += weight
        self._squares += weight**2
        for (name, part), tensor in parts.items():
            if not tensor.size:
                continue
            values = first_values(tensor, self._share_of(name)).astype(np.float32, copy=False)
            with np.errstate(all="ignore"):
                self._sums[name, part] = self._sums.get((name, part), 0) + weight * values
            if name not in self._vectors:
                own_energy, noise = weight**2 * energy(values), noises[part != "update"]
                self._energy += own_energy
                self._noise += own_energy * noise / (1 + noise)

    def add_undoing(self, stated: Undoing | None, updates: Stream, errors: Tensors) -> None:
        """What a node says of its probe, and what its `updates` do to its model's `errors`."""
        self._undoings += filter(None, [stated, undoing(updates, errors or self._errors)])

    def reading(self) -> Reading | None:
        energies = {key: energy(values) for key, values in self._sums.items()}
        total = sum(each for (name, _), each in energies.items() if name not in self._vectors)
        signal = max(total - self._noise, _RESOLUTION * self._noise)
        if not 0 < signal < math.inf:
            return None
        pairs = 1 - self._squares / self._weight**2
        rows, sums = (sum(e for (_, p), e in energies.items() if p == k) for k in ("rows", "sums"))
        squares: dict[str, float] = {}
        for (name, _), each in energies.items():
            count = self._share_of(name) * self._model[name].size
            squares[name] = squares.get(name, 0) + each / count * signal / max(total, signal)
        return Reading(
            undoing=pooled(self._undoings),
            agreement=(total - self._energy) / pairs / signal if pairs > _RESOLUTION else None,
            gain=(self._energy - self._noise) / signal,
            remainder=sums / (rows + sums) if sums else None,
            sizes={name: math.sqrt(each) / self._weight for name, each in squares.items()},
        )

    def _share_of(self, name: str) -> float:
        return 1.0 if name in self._vectors else self._share
