"""One round's measurements for the planner: what each node states, and what really arrived."""

from collections.abc import Set

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.exchange.answers import projections_in
from m22_flwr.model.decoding import ShortForm
from m22_flwr.planner.projections import PROJECTIONS, project
from m22_flwr.planner.record import Sample


class Gauge:
    """Projects the decoded updates of these tensors, as the nodes have projected the true ones."""

    def __init__(self, names: Set[str]) -> None:
        self.samples: list[Sample] = []
        #: The weighted sum of the decoded updates, projected.
        self.decoded = np.zeros(PROJECTIONS)
        self._names = frozenset(names)

    @staticmethod
    def read(short: ShortForm, report: bytes, weight: float) -> Sample:
        moving = 0.0
        for name, update in short.updates.items():
            # A row that did not move arrives as zeros, and any other as noise at the least.
            firsts = update.reshape(len(update), -1)[:, 0] if update.ndim > 1 else np.ones(1)
            moving += short.frame.routes[name].like.size * np.count_nonzero(firsts) / len(firsts)
        stated = projections_in(report, len(short.updates))
        return Sample(weight=weight, stated=stated, moving=moving)

    def add(self, sample: Sample, updates: Tensors) -> None:
        self.samples.append(sample)
        if 0 < sample.weight < np.inf:
            self.decoded += sample.weight * self._projected(updates)

    def with_sum(self, updates: Tensors) -> "Gauge":
        """A copy that has these updates too, which are weighted and added up already."""
        gauge = Gauge(self._names)
        gauge.samples, gauge.decoded = self.samples, self.decoded + self._projected(updates)
        return gauge

    def _projected(self, updates: Tensors) -> Array:
        return project({name: each for name, each in updates.items() if name in self._names})
