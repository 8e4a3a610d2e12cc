"""The weighted mean of a round's replies. Sketches are added as they are, and expanded once."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import ref

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import dtype_name, is_float, like_of
from m22_flwr.bitstream.stream import require
from m22_flwr.codecs.tensors.extremes import is_finite
from m22_flwr.codecs.tensors.inputs import computable
from m22_flwr.codecs.tensors.measures import energy, is_identical, raw_bytes
from m22_flwr.exchange.global_model import GlobalModel
from m22_flwr.exchange.sketched import Sketched
from m22_flwr.planner.constants import PROBE
from m22_flwr.planner.probe import add_probe, first_values, measured_share
from m22_flwr.reply.decoding import Contents
from m22_flwr.reply.routes import Kind, Route
from m22_flwr.sketch.layer import added
from m22_flwr.sketch.linear import Coefficients, Sketch
from m22_flwr.store import npy
from m22_flwr.store.lazy import Stream, Tensor, retyped, whole
from m22_flwr.versions.history import History, Track

# A reply's other tensors, such as counters, stay in memory. So they may be this share at most.
_MOST_REST = 0.05


class Terms(NamedTuple):
    """A reply, ready to be added."""

    #: Updates that are simply added to the sent tensor, as they are or sketched.
    updates: dict[str, Array]
    sketched: Sketched
    #: The other tensors that are averaged, whole: exact ones, and those that keep a structure.
    whole: Tensors
    #: What is left to the strategy.
    rest: Tensors


class Sum:
    """Of the replies to `sent`. It takes all floating-point tensors, in float32 at least.

    It proposes its sketched tensors to the `history`. Or it adds a `probe` of its own, of this
    share of the update's size. No reply is added once it is `close`d.
    """

    def __init__(self, sent: GlobalModel, history: History | None, probe: float) -> None:
        self.sent, self._history, self._probe = sent, history, probe
        #: The weight of each reply that was added. A reply holds its sum, and a cycle would keep
        #: whole models until the next garbage collection.
        self.members: dict[ref[object], float] = {}
        #: The probe in the first values of the mean, once it is closed.
        self.errors: dict[str, Array] = {}
        #: The tensors that replies have moved by their sketches alone, likewise.
        self._proposed: dict[str, Track] = {}
        self._is_closed = False
        self._tracks = dict(history.tracks) if history else {}
        self._spacing = history.plan.spacing if history and history.plan else 0.0
        self._updates: dict[str, Array] = {}
        self._sketched: dict[str, Coefficients] = {}
        #: The tensors that some node has chosen not to sketch.
        self._declined: set[str] = set()
        self._whole: dict[str, Array] = {}
        self._whole_weights: dict[str, float] = {}
        #: The dtype of the mean of each tensor that it takes, and those that repeat another.
        self._layout: tuple[dict[str, np.dtype[Any]], dict[str, tuple[str, bool]]] | None = None

    def terms(self, contents: Contents, sketched: Sketched, weight: float) -> Terms | None:
        """None if the reply cannot be added. Otherwise `contents` is used up."""
        sent, routes = self.sent.arrays, contents.frame.routes
        is_alike = list(routes) == list(self.sent.main) == list(sent) and all(
            route.like.shape == sent[name].shape for name, route in routes.items()
        )
        is_open = not (self._is_closed or contents.frame.absolute)
        are_offered = all(self._offers(name, sketch) for name, (sketch, _) in sketched.items())
        if not (is_alike and is_open and are_offered and 0 <= weight < math.inf):
            return None
        dtypes = {
            name: _dtype_of_mean(route.like.dtype, sent[name].dtype)
            for name, route in routes.items()
            if is_float(route.like.dtype) and is_float(sent[name].dtype)
        }
        linear = {name for name in dtypes if routes[name].is_linear(name)}
        twins = {n: (r.twin, r.transposed) for n, r in routes.items() if self._stays_tied(n, r)}
        twins = {name: twin for name, twin in twins.items() if twin[0] in linear}
        rest_bytes = sum(route.like.nbytes for name, route in routes.items() if name not in dtypes)
        if self._layout not in (None, (dtypes, twins)) or rest_bytes > _MOST_REST * raw_bytes(sent):
            return None

        # A tensor that another is made from is needed whole.
        needed = {r.twin for n, r in routes.items() if r.kind is Kind.TIED and n not in twins}
        needed |= {route.ceiling[0] for route in routes.values() if route.ceiling}
        if needed & (sketched.keys() | {twin for twin, _ in twins.values()}):
            return None
        self._layout, taken = (dtypes, twins), (linear - needed) | twins.keys()
        updates = {name: np.asarray(contents.updates[name]) for name in taken & {*contents.updates}}
        for name, update in updates.items():
            require(is_finite(update), f"tensor {name!r} is not finite")
        others = replace(
            contents,
            frame=replace(
                contents.frame, routes={n: r for n, r in routes.items() if n not in taken}
            ),
            updates={name: each for name, each in contents.updates.items() if name not in taken},
        )
        model = whole(others.model(sent))
        averaged = {name: tensor for name, tensor in model.items() if name in dtypes}
        rest = {name: tensor for name, tensor in model.items() if name not in dtypes}
        return Terms(updates, sketched, averaged, rest)

    @np.errstate(all="ignore")
    def add(self, member: object, terms: Terms, weight: float, *, is_coarse: bool) -> None:
        """Add a reply, and use up its updates. It `is_coarse` if its codec is fixed and lossy."""
        self.members[ref(member)] = weight
        self._declined |= set() if is_coarse else terms.updates.keys()
        for name, update in terms.updates.items():
            update *= weight
            if name in self._updates:
                self._updates[name] += update
            else:
                self._updates[name] = update
        for name, (_, own) in terms.sketched.items():
            total = self._sketched.get(name)
            self._sketched[name] = total.plus(own, weight) if total else own.times(weight)
        for name, tensor in terms.whole.items():
            self._whole[name] = self._whole.get(name, 0) + computable(tensor) * float(weight)
            self._whole_weights[name] = self._whole_weights.get(name, 0) + weight

    def is_of(self, weights: Mapping[object, float]) -> bool:
        """Whether it has just these replies, with these weights."""
        found = {ref(member): weight for member, weight in weights.items() if member is not None}
        return found == self.members and len(found) == len(weights) and sum(weights.values()) > 0

    def close(self) -> None:
        """Round the sum of the sketches to a layer, or add the probe."""
        was_closed, self._is_closed = self._is_closed, True
        if was_closed or not self._weight > 0:
            return
        if self._history:
            names = self._sketched.keys() - self._declined - self._whole.keys()
            # Coarse updates join the sketch. Otherwise all nodes would be sent a rounding.
            for name in names & self._updates.keys():
                _, coarse = self._projected(name, self._updates.pop(name))
                self._sketched[name] = self._sketched[name].plus(coarse)
            means = {name: self._sketched[name].times(1 / self._weight) for name in names}
            self._proposed = self._history.propose(self._tracks, means, self._spacing)
        share = measured_share(self.sent.arrays)
        for name in self._updates if self._probe else ():
            self._add_probe(name, share)

    def mean(self) -> dict[str, Tensor]:
        """The tensors that were added. One that no reply has moved is the sent one itself."""
        dtypes, twins = self._layout or ({}, {})
        self.close()
        mean = {
            name: self._mean(name, dtype) for name, dtype in dtypes.items() if name not in twins
        }
        for name, (twin, transposed) in twins.items():
            mean[twin] = source = npy.view(npy.to_npy(mean[twin]))
            mean[name] = np.ascontiguousarray(source.T) if transposed else source
        return mean

    def sketches(self, updates: Stream) -> Sketched:
        """A coarse member's sketches, for the tensors that were proposed. Call `close` first."""
        names = updates.keys() & self._proposed.keys()
        return {name: self._projected(name, updates[name]) for name in names}

    def as_member(self, name: str, own: Coefficients) -> tuple[Array, Coefficients]:
        """A start and an update for one member's tensor. Their mean is then the proposed tensor.

        So a strategy that takes the mean by itself ends where the nodes will.
        """
        if name not in self._proposed:
            return self.sent.arrays[name], own
        return self._proposed[name].model, own.plus(self._sketched[name], -1 / self._weight)

    @property
    def _weight(self) -> float:
        return sum(self.members.values())

    def _projected(self, name: str, update: Tensor) -> tuple[Sketch, Coefficients]:
        layer = self._tracks[name].open
        assert layer is not None
        with np.errstate(all="ignore"):
            return layer.sketch, layer.sketch.project(update)

    def _add_probe(self, name: str, share: float) -> None:
        """An update may replace its tensor, so the probe is also small beside what was sent."""
        total, sent = (
            first_values(each[name], share) for each in (self._updates, self.sent.arrays)
        )
        with np.errstate(all="ignore"):
            most = PROBE[1] * self._weight * np.sqrt(np.divide(energy(sent), energy(total)))
        if self._updates[name].ndim > 1 and 0 < most < math.inf:
            size = min(self._probe, most)
            probe = add_probe(self._updates[name], name, size, self.sent.seed, share)
            self.errors[name] = probe / self._weight

    def _mean(self, name: str, dtype: np.dtype[Any]) -> Tensor:
        if name in self._proposed:
            return retyped(self._proposed[name].model, dtype)
        updates: list[Tensor] = [self._updates[name]] if name in self._updates else []
        if name in self._sketched and (layer := self._tracks[name].open):
            updates.append(layer.sketch.expand(self._sketched[name]))
        if not (updates or name in self._whole):
            return retyped(self.sent.arrays[name], dtype)
        start, label = self._start(name), f"{self.sent.seed}{name}"
        return added(start, updates, 1 / self._weight, like_of(start, dtype), label)

    def _start(self, name: str) -> Array:
        """The mean without the updates: replies that came whole, and the sent tensor for others."""
        sent = self.sent.arrays[name]
        if name not in self._whole:
            return sent
        share = 1 - self._whole_weights[name] / self._weight
        with np.errstate(all="ignore"):
            own = share * computable(sent) if share > 1e-12 else 0
            return np.asarray(self._whole[name] / self._weight + own)

    def _offers(self, name: str, sketch: object) -> bool:
        layer = self._tracks[name].open if name in self._tracks else None
        return layer is not None and layer.sketch is sketch

    def _stays_tied(self, name: str, route: Route) -> bool:
        if route.kind is not Kind.TIED:
            return False
        twin = self.sent.arrays[route.twin]
        return is_identical(self.sent.arrays[name], twin.T if route.transposed else twin)


def _dtype_of_mean(replied: np.dtype[Any], sent: np.dtype[Any]) -> np.dtype[Any]:
    """That of the replies, as in Flower. Only a server that sends bfloat16 can be given it."""
    if dtype_name(replied) == "bfloat16" and sent != replied:
        return np.dtype(np.float32)
    return replied
