"""One round's measurements for the planner: what each node states, and what really arrived."""

from collections.abc import Iterable, Set

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.model.decoding import ShortForm
from m22_flwr.planner.projections import PROJECTIONS, project, unpack_projections
from m22_flwr.planner.record import Sample
from m22_flwr.store.lazy import Stream, whole


class Gauge:
    """Projects the decoded updates of these tensors, as the nodes have projected the true ones."""

    def __init__(self, names: Set[str]) -> None:
        self.samples: list[Sample] = []
        #: The weighted sum of the decoded updates, projected.
        self.decoded = np.zeros(PROJECTIONS)
        self._names = frozenset(names)

    @staticmethod
    def read(short: ShortForm, weight: float) -> Sample:
        moving = 0.0
        for name, update in whole(short.updates).items():
            # A row that did not move arrives as zeros, and any other as noise at the least.
            firsts = update.reshape(len(update), -1)[:, 0] if update.ndim > 1 else np.ones(1)
            moving += short.frame.routes[name].like.size * np.count_nonzero(firsts) / len(firsts)
        stated = unpack_projections(short.trailer.measurements)
        return Sample(weight=weight, stated=stated, moving=moving)

    def add(self, sample: Sample, updates: Stream) -> None:
        self.samples.append(sample)
        if 0 < sample.weight < np.inf:
            self.decoded += sample.weight * self._projected(updates)

    def with_sum(self, sums: Iterable[Stream]) -> "Gauge":
        """A copy that has these updates too, which are weighted and added up already."""
        gauge = Gauge(self._names)
        gauge.samples, gauge.decoded = self.samples, sum(map(self._projected, sums), self.decoded)
        return gauge

    def _projected(self, updates: Stream) -> Array:
        return project({name: each for name, each in updates.items() if name in self._names})
