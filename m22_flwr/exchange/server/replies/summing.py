"""The weighted mean of a round's replies, added up in their short form and unfolded once."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import dtype_name, is_float, like_of
from m22_flwr.bitstream.noise import derived_seed
from m22_flwr.bitstream.stream import require
from m22_flwr.codecs.tensors.extremes import is_finite
from m22_flwr.codecs.tensors.inputs import computable
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.exchange.global_model import GlobalModel
from m22_flwr.model.decoding import ShortForm, unfold
from m22_flwr.model.difference import rounded_at_random
from m22_flwr.model.routes import Kind
from m22_flwr.model.strong.factors import Factors, FactorSum
from m22_flwr.model.subspace import Slot, unfolded
from m22_flwr.store.lazy import Stream, Tensor, blockwise, retyped, whole

# A reply's other tensors, such as counters, stay in memory. So they may be this share at most.
_MOST_REST = 0.05


class Terms(NamedTuple):
    """A reply, ready to be added."""

    #: Updates that are simply added to the sent tensor, folded or not.
    linear: dict[Slot, Array]
    #: The strong directions of some of them.
    factors: Mapping[str, Factors]
    #: The other tensors that are averaged, whole: exact ones, and those that keep a structure.
    whole: Tensors
    #: What is left to the strategy.
    rest: Tensors
    #: The updates that are at hand in their tensors' shapes, without their directions.
    updates: Stream


class Sum:
    """Of the replies to `sent`. It takes all floating-point tensors, in float32 at least."""

    def __init__(self, sent: GlobalModel) -> None:
        self.sent = sent
        #: The weight of each reply that was added.
        self.members: dict[object, float] = {}
        self._linear: dict[Slot, Array] = {}
        self._factors = FactorSum()
        self._whole: dict[str, Array] = {}
        self._whole_weights: dict[str, float] = {}
        #: The tensors that it takes, with the dtype of each one's mean.
        self._dtypes: dict[str, np.dtype[Any]] | None = None

    def terms(self, short: ShortForm, weight: float) -> Terms | None:
        """None if the reply cannot be added. Otherwise `short` is used up."""
        sent, routes = self.sent.arrays, short.frame.routes
        is_alike = list(routes) == list(self.sent.main) == list(sent) and all(
            route.like.shape == sent[name].shape for name, route in routes.items()
        )
        if not is_alike or not 0 <= weight < math.inf or short.frame.absolute:
            return None
        dtypes = {
            name: _dtype_of_mean(route.like.dtype, sent[name].dtype)
            for name, route in routes.items()
            if is_float(route.like.dtype) and is_float(sent[name].dtype)
        }
        names = dtypes.keys()
        rest_bytes = sum(route.like.nbytes for name, route in routes.items() if name not in names)
        if self._dtypes not in (None, dtypes) or rest_bytes > _MOST_REST * raw_bytes(sent):
            return None
        self._dtypes = dtypes

        # A tensor that another is made from is needed whole.
        needed = {route.twin for route in routes.values() if route.kind is Kind.TIED}
        needed |= {route.ceiling[0] for route in routes.values() if route.ceiling}
        added = {name for name in names - needed if routes[name].is_linear(name)}
        key = short.frame.key or 0
        linear = {
            Slot(name, routes[name].fold, key, routes[name].across): np.asarray(short.updates[name])
            for name in added & short.updates.keys()
        }
        for slot, update in linear.items():
            require(is_finite(update), f"tensor {slot.name!r} is not finite")
        others = replace(
            short,
            frame=replace(short.frame, routes={n: r for n, r in routes.items() if n not in added}),
            updates={name: each for name, each in short.updates.items() if name not in added},
        )
        model, updates = whole(others.model(sent)), unfold(others.updates, others.frame)
        updates |= {slot.name: update for slot, update in linear.items() if slot.fold == 1}
        averaged = {name: tensor for name, tensor in model.items() if name in names}
        rest = {name: tensor for name, tensor in model.items() if name not in names}
        factors = {name: each for name, each in short.factors.items() if name in added}
        return Terms(linear, factors, averaged, rest, updates)

    def add(self, member: object, terms: Terms, weight: float) -> None:
        """Add a reply. Its updates are used up."""
        self.members[member] = weight
        self._factors.add(terms.factors, weight)
        with np.errstate(all="ignore"):
            for slot, update in terms.linear.items():
                update *= weight
                if slot in self._linear:
                    self._linear[slot] += update
                else:
                    self._linear[slot] = update
            for name, tensor in terms.whole.items():
                self._whole[name] = self._whole.get(name, 0) + computable(tensor) * float(weight)
                self._whole_weights[name] = self._whole_weights.get(name, 0) + weight

    def is_of(self, weights: Mapping[object, float]) -> bool:
        """Whether it has just these replies, with these weights."""
        return weights == self.members and sum(weights.values()) > 0

    def folded_updates(self) -> list[Stream]:
        """Updates in their tensors' shapes. They add up to the weighted sum of all folded ones."""
        return [{slot.name: self._unfolded(slot)} for slot in self._linear if slot.fold > 1]

    def mean(self) -> dict[str, Tensor]:
        """The tensors that were added. One that no reply has moved is the sent one itself."""
        total = sum(self.members.values())
        updates: dict[str, list[Tensor]] = {name: [] for name in self._dtypes or ()}
        for slot in self._linear:
            updates[slot.name].append(self._unfolded(slot))
        for name, factors in self._factors.mean().items():
            updates[name].append(factors.times(total).tensor(self.sent.arrays[name].shape))
        mean: dict[str, Tensor] = {}
        for name, dtype in (self._dtypes or {}).items():
            start = self._start(name, total)
            if not (updates[name] or name in self._whole):
                mean[name] = retyped(start, dtype)
                continue
            rng = np.random.default_rng(derived_seed(self.sent.checksum, name))
            stepped = partial(_stepped, share=1 / total, dtype=dtype, rng=rng)
            mean[name] = blockwise(stepped, like_of(start, dtype), start, *updates[name])
        return mean

    def _start(self, name: str, total: float) -> Array:
        """The mean without the updates: replies that came whole, and the sent tensor for others."""
        sent = self.sent.arrays[name]
        if name not in self._whole:
            return sent
        share = 1 - self._whole_weights[name] / total
        with np.errstate(all="ignore"):
            own = share * computable(sent) if share > 1e-12 else 0
            return np.asarray(self._whole[name] / total + own)

    def _unfolded(self, slot: Slot) -> Tensor:
        update, shape = self._linear[slot], self.sent.arrays[slot.name].shape
        return unfolded(update, shape, slot.key, slot.name) if slot.fold > 1 else update


def _stepped(
    start: Array, *updates: Array, share: float, dtype: np.dtype[Any], rng: np.random.Generator
) -> Array:
    values = computable(start)
    for update in updates:
        values = np.asarray(values + update * share)
    return rounded_at_random(values, dtype, rng)


def _dtype_of_mean(replied: np.dtype[Any], sent: np.dtype[Any]) -> np.dtype[Any]:
    """That of the replies, as in Flower. Only a server that sends bfloat16 can be given it."""
    if dtype_name(replied) == "bfloat16" and sent != replied:
        return np.dtype(np.float32)
    return replied
