"""One round's measurements for the planner: what each node states, and what really arrived."""

from collections.abc import Iterable, Mapping, Sequence, Set
from copy import copy
from dataclasses import replace

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.exchange.server.table import Transfer
from m22_flwr.model.decoding import ShortForm
from m22_flwr.model.difference import Form
from m22_flwr.model.routes import Kind
from m22_flwr.model.strong.factors import Factors, FactorSum
from m22_flwr.planner.constants import MOST_DRAWS
from m22_flwr.planner.harm import Undoing, head, undoing
from m22_flwr.planner.projections import PROJECTIONS, Statement, project
from m22_flwr.planner.promise import GLIMPSE
from m22_flwr.planner.record import Sample
from m22_flwr.store.lazy import Stream, whole


class Gauge:
    """Projects the decoded updates of these tensors, as the nodes have projected the true ones.

    Of the `glimpsed` tensors it keeps each reply's first values.
    """

    def __init__(self, names: Set[str], glimpsed: Sequence[str] = ()) -> None:
        self.samples: list[Sample] = []
        #: The weighted sum of the decoded updates, projected.
        self.decoded = np.zeros(PROJECTIONS)
        #: Whether the strategy has had no reply but these, and has sent no model but one.
        self.has_seen_all = True
        self._factors = FactorSum()
        self._names, self._glimpsed = frozenset(names), glimpsed

    def read(self, short: ShortForm, transfer: Transfer, weight: float) -> Sample:
        moving, dense = 0.0, set()
        for name, update in whole(short.updates).items():
            # A row that did not move arrives as zeros, and any other as noise at the least.
            firsts = update.reshape(len(update), -1)[:, 0] if update.ndim > 1 else np.ones(1)
            moving += short.frame.routes[name].like.size * np.count_nonzero(firsts) / len(firsts)
            if short.frame.routes[name].fold > 1 and update.any(axis=1).all():
                dense.add(name)
        stated = Statement.unpack(short.trailer.measurements)
        return Sample(
            node=transfer.node,
            weight=weight,
            stated=stated.projections if stated else None,
            concentration=stated.concentration if stated else None,
            moving=moving,
            dense=dense,
            undoing=_undoing(short, transfer),
        )

    def add(
        self, sample: Sample, updates: Stream, factors: Mapping[str, Factors], model: Stream
    ) -> None:
        """`model` has the tensors of the reply that are made whole for the strategy."""
        glimpse = {
            name: head(model[name], GLIMPSE).copy() for name in self._glimpsed if name in model
        }
        strong_energy = sum(each.energy() for each in factors.values())
        self.samples.append(replace(sample, glimpse=glimpse, strong_energy=strong_energy))
        self._factors.add(factors, sample.weight)
        if 0 < sample.weight < np.inf:
            self.decoded += sample.weight * self._projected(updates)

    def strong_energy(self) -> float:
        """That of the replies' mean, in the directions that they have sent apart."""
        return sum(each.energy() for each in self._factors.mean().values())

    def with_sum(self, sums: Iterable[Stream]) -> "Gauge":
        """A copy that has these updates too, which are weighted and added up already."""
        gauge = copy(self)
        gauge.decoded = sum(map(self._projected, sums), self.decoded)
        return gauge

    def _projected(self, updates: Stream) -> Array:
        return project({name: each for name, each in updates.items() if name in self._names})


def _undoing(short: ShortForm, transfer: Transfer) -> Undoing | None:
    """A few nodes tell it for all."""
    delivery, report = transfer.tries[-1].delivery, short.trailer.report
    if not (delivery and delivery.error and report) or transfer.place >= MOST_DRAWS:
        return None
    routes, sent = short.frame.routes, transfer.model.arrays
    own = [name for name in delivery.error if name in routes and routes[name].source == name]
    updates = {n: u for n, u in _differences(short, own).items() if u.shape == sent[n].shape}
    fold = max((routes[name].fold for name in updates), default=1)
    return undoing(updates, delivery.error, report.error, fold)


def _differences(short: ShortForm, names: Iterable[str]) -> Stream:
    """The updates of those of these tensors that are coded as a plain difference."""
    routes = {name: short.frame.routes[name] for name in names if name in short.frame.routes}
    coded = {
        name: short.updates[name]
        for name, route in routes.items()
        if route.kind is Kind.CODED and route.form and route.form.form is Form.DIFFERENCE
    }
    return {} if short.frame.absolute else replace(short, updates=coded).whole_updates()
