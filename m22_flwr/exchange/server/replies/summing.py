"""The weighted mean of a round's replies, added up in their short form and unfolded once."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.stream import require
from m22_flwr.codecs.tensors.extremes import is_finite
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.exchange.global_model import GlobalModel
from m22_flwr.model.decoding import ShortForm
from m22_flwr.model.difference import Form
from m22_flwr.model.routes import Kind, Route
from m22_flwr.model.subspace import unfolded

# A reply's other tensors, such as counters, stay in memory. So they may be this share at most.
_MOST_REST = 0.05


class _Slot(NamedTuple):
    name: str
    fold: int
    key: int


class Terms(NamedTuple):
    """A reply, ready to be added."""

    #: Updates that are simply added to the sent tensor, folded or not.
    linear: dict[_Slot, Array]
    #: The other tensors that are averaged, whole: exact ones, and those that keep a structure.
    whole: Tensors
    #: What is left to the strategy.
    rest: Tensors
    #: The updates that are at hand in their tensors' shapes.
    updates: Tensors


class Sum:
    """Of the replies to `sent`. It takes the tensors in single and double precision."""

    def __init__(self, sent: GlobalModel) -> None:
        self.sent = sent
        #: The weight of each reply that was added.
        self.members: dict[object, float] = {}
        self._linear: dict[_Slot, Array] = {}
        self._whole: dict[str, Array] = {}
        self._whole_weights: dict[str, float] = {}
        self._names: set[str] | None = None
        self._unfolded: dict[_Slot, Array] | None = None

    def terms(self, short: ShortForm, weight: float) -> Terms | None:
        """None if the reply cannot be added. Otherwise `short` is used up."""
        sent, routes = self.sent.arrays, short.frame.routes
        is_alike = list(routes) == list(self.sent.main) == list(sent) and all(
            route.like.shape == sent[name].shape for name, route in routes.items()
        )
        if not is_alike or not 0 <= weight < math.inf or short.frame.absolute:
            return None
        names = {
            name
            for name, route in routes.items()
            if route.like.dtype == sent[name].dtype and route.like.dtype in (np.float32, np.float64)
        }
        rest_bytes = sum(route.like.nbytes for name, route in routes.items() if name not in names)
        if self._names not in (None, names) or rest_bytes > _MOST_REST * raw_bytes(sent):
            return None
        self._names = names

        # A tensor that another is made from is needed whole.
        needed = {route.twin for route in routes.values() if route.kind is Kind.TIED}
        needed |= {route.ceiling[0] for route in routes.values() if route.ceiling}
        added = {name for name in names - needed if _is_linear(name, routes[name])}
        key = short.frame.key or 0
        linear = {
            _Slot(name, routes[name].fold, key): short.updates.pop(name)
            for name in added & short.updates.keys()
        }
        for slot, update in linear.items():
            require(is_finite(update), f"tensor {slot.name!r} is not finite")
        others = replace(short.frame, routes={n: r for n, r in routes.items() if n not in added})
        model, updates = replace(short, frame=others).model_and_updates(sent)
        updates |= {slot.name: update for slot, update in linear.items() if slot.fold == 1}
        whole = {name: tensor for name, tensor in model.items() if name in names}
        rest = {name: tensor for name, tensor in model.items() if name not in names}
        return Terms(linear, whole, rest, updates)

    def add(self, member: object, terms: Terms, weight: float) -> None:
        """Add a reply. Its updates are used up."""
        self.members[member], self._unfolded = weight, None
        with np.errstate(all="ignore"):
            for slot, update in terms.linear.items():
                update *= weight
                if slot in self._linear:
                    self._linear[slot] += update
                else:
                    self._linear[slot] = update
            for name, tensor in terms.whole.items():
                self._whole[name] = self._whole.get(name, 0) + tensor * float(weight)
                self._whole_weights[name] = self._whole_weights.get(name, 0) + weight

    def is_of(self, weights: Mapping[object, float]) -> bool:
        """Whether it has just these replies, with these weights."""
        return weights == self.members and sum(weights.values()) > 0

    def folded_updates(self) -> dict[str, Array]:
        """The weighted sum of the updates that came folded, in their tensors' shapes."""
        total: dict[str, Array] = {}
        for slot, update in self._unfolded_slots().items():
            if slot.fold > 1:
                total[slot.name] = total[slot.name] + update if slot.name in total else update
        return total

    def mean(self) -> dict[str, Array]:
        """The tensors that were added. One that no reply has moved is the sent one itself."""
        total = sum(self.members.values())
        mean = {name: self.sent.arrays[name] for name in self._names or ()}
        with np.errstate(all="ignore"):
            for name, whole in self._whole.items():
                share = 1 - self._whole_weights[name] / total
                mean[name] = whole / total + (share * mean[name] if share > 1e-12 else 0)
            for slot, update in self._unfolded_slots().items():
                mean[slot.name] = mean[slot.name] + update * (1 / total)
        return {n: np.asarray(t, self.sent.arrays[n].dtype) for n, t in mean.items()}

    def _unfolded_slots(self) -> dict[_Slot, Array]:
        if self._unfolded is None:
            self._unfolded = {
                slot: unfolded(update, self.sent.arrays[slot.name].shape, slot.key, slot.name)
                if slot.fold > 1
                else update
                for slot, update in self._linear.items()
            }
        return self._unfolded


def _is_linear(name: str, route: Route) -> bool:
    """Whether the tensor is the sent one, plus its update if it has one."""
    if route.source != name:
        return False
    is_difference = route.form is not None and route.form.form is Form.DIFFERENCE
    is_free = not route.structure and route.ceiling is None
    return route.kind is Kind.UNCHANGED or (route.kind is Kind.CODED and is_difference and is_free)
