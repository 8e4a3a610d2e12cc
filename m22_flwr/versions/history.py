"""How each tensor of the server's model has moved: by a layer, in another way, or not at all.

A sketched round *proposes* a tensor, which is the old one plus a layer. If the strategy's next
model has just that, the nodes need only the layer. Any other move, such as momentum or a rollback,
is found by comparison, and goes down as a rounding.
"""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import float_precision, in_wire_order, is_float
from m22_flwr.bitstream.noise import derived_seed
from m22_flwr.codecs.tensors.inputs import computable, is_moderate
from m22_flwr.codecs.tensors.measures import difference, dot, energy, is_identical
from m22_flwr.codecs.tensors.search import Ties
from m22_flwr.sketch.count import Buckets
from m22_flwr.sketch.layer import Layer, is_dense
from m22_flwr.sketch.linear import Coefficients, Sketch
from m22_flwr.store import npy
from m22_flwr.store.lazy import blocks, retyped
from m22_flwr.versions.kinds import Kind, Kinds
from m22_flwr.versions.version import Twin

# An average of equal tensors differs from them by at most so many units in the last place.
_ROUNDING_ULPS = 32
# In 16 bits, that would hide a real step. No more than this share of a value is put down to it.
_MOST_ROUNDING = 2.0**-7
# So many of a tensor's steps are remembered. A round that diverges and its repair are two.
_STEPS = 3
# A rollback is recognised over so many models.
_MODELS = 16
# Layers with so many integers for each value cost a new node as much as a first model does.
_MOST_LAYER_VALUES = 4


@dataclass(frozen=True, kw_only=True)
class SketchPlan:
    """How the replies to the next model may be sketched."""

    #: For each tensor that may be: the ratio, and the rank of its bases.
    ratios: Mapping[str, int]
    ranks: Mapping[str, int] = field(default_factory=dict)
    #: Those that are sketched across their rows: always, or once all of these have moved.
    across: Set[str] = frozenset()
    tall: Set[str] = frozenset()
    #: For how many rounds a sketch is held, and how finely its layer is rounded.
    hold: int = 1
    spacing: float = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Track:
    """One tensor. `model` is `settled` plus the `open` layer. Each root has a new `kind`."""

    model: Array
    settled: Array
    kind: Kind
    closed: tuple[Layer, ...] = ()
    open: Layer | None = None
    #: The sum of the mean replies under the open layer, before rounding.
    total: Coefficients | None = None
    #: The root mean squares of its last steps.
    steps: tuple[float, ...] = ()
    has_moved: bool = True
    #: Whether the server has gone back to an earlier model.
    has_returned: bool = False

    @property
    def has_layers(self) -> bool:
        return bool(self.closed or self.total)

    @property
    def has_moved_all_rows(self) -> bool:
        """Under its open layer."""
        return self.total is not None and bool(self.total.sums.any(axis=1).all())

    def stepped(self, mean: Coefficients, spacing: float) -> "Track":
        """After a round whose replies have this `mean`."""
        assert self.open is not None
        total = self.total.plus(mean) if self.total else mean
        layer = Layer.of(self.open.sketch, total, spacing)
        model = npy.view(npy.to_npy(layer.added_to(self.settled)))
        step = math.sqrt(self.open.sketch.buckets.ratio * energy(mean.sums) / model.size)
        return replace(self, model=model, open=layer, total=total, steps=self._with_step(step))

    def _with_step(self, step: float) -> tuple[float, ...]:
        return (*self.steps, step)[-_STEPS:]


class History:
    """Call `advance` with each model that is sent."""

    def __init__(self) -> None:
        self.model: Tensors = {}
        self.tracks: dict[str, Track] = {}
        self.twins: dict[str, Twin] = {}
        #: What the last round's sum would make of some tensors.
        self.proposed: dict[str, Track] = {}
        #: The plan of the open layers, the seed of their signs, and the rounds that they have had.
        self.plan: SketchPlan | None = None
        self.key = self._age = 0
        #: Tensors that have been integers. Nodes turn them back, and so keep any error for good.
        self._integers: set[str] = set()
        #: The steps that had led to each of the last models, by its seed.
        self._steps: dict[int, dict[str, tuple[float, ...]]] = {}

    def advance(self, model: Tensors, exact: Set[str], plan: SketchPlan | None, seed: int) -> bool:
        """Follow the server to `model`, and say if it has moved. `exact` is never rounded."""
        self._integers |= {name for name, tensor in model.items() if not is_float(tensor.dtype)}
        kinds = Kinds(model, self._integers | set(exact))
        tracks = {name: self._followed(name, tensor, kinds) for name, tensor in model.items()}
        has_changed = any(track.has_moved for track in tracks.values())
        self.model, self.proposed, self.twins = model, {}, _twins(model, tracks)
        if not has_changed and tracks.keys() == self.tracks.keys():
            self.tracks = {name: self.tracks[name] for name in model}
            return False
        tracks = self._rolled_back(tracks, seed)
        self._age += 1
        is_used = any(track.total for track in tracks.values())
        is_held = is_used and _may_hold(self.plan, plan, self._age)
        if not is_held:
            self.plan, self.key, self._age = plan, derived_seed(self.key, seed), 0
        # A tensor that has moved in another way has lost its open layer, and joins a held sketch.
        self.tracks = {
            name: track if is_held and track.open else self._renewed(name, track)
            for name, track in tracks.items()
        }
        return True

    def propose(
        self, tracks: Mapping[str, Track], means: Mapping[str, Coefficients], spacing: float
    ) -> dict[str, Track]:
        """What these mean replies make of the `tracks` that they were made for."""
        with np.errstate(all="ignore"):
            sound = [name for name, mean in means.items() if all(map(is_moderate, mean))]
            stepped = {name: tracks[name].stepped(means[name], spacing) for name in sound}
        self.proposed = {n: t for n, t in stepped.items() if self.tracks.get(n) is tracks[n]}
        return stepped

    def dense_vocabularies(self) -> set[str]:
        """The tall matrices of which the last sketched round has moved all rows."""
        tall = self.plan.tall if self.plan else ()
        return {n for n, track in self.proposed.items() if n in tall and track.has_moved_all_rows}

    def _rolled_back(self, tracks: dict[str, Track], seed: int) -> dict[str, Track]:
        """A model that the server returns to has its own steps, and not those that were undone."""
        has_returned = seed in list(self._steps)[:-1]
        known = self._steps.pop(seed) if has_returned else {}
        steps = {name: known.get(name, track.steps) for name, track in tracks.items()}
        self._steps = dict([*self._steps.items(), (seed, steps)][-_MODELS:])
        return {n: replace(t, steps=steps[n], has_returned=has_returned) for n, t in tracks.items()}

    def _followed(self, name: str, tensor: Array, kinds: Kinds) -> Track:
        old = self.tracks.get(name)
        if old is None or old.model.shape != tensor.shape:
            return Track(model=tensor, settled=tensor, kind=kinds.of(name))
        if old.model.dtype != tensor.dtype:
            kind = old.kind if _is_cast(tensor, old) else kinds.of(name)
            return Track(model=tensor, settled=tensor, kind=kind)
        is_rounded = old.kind.scale is not None
        keeps_its_kind = not (is_rounded and kinds.must_be_exact(name))
        for track in filter(None, [self.proposed.get(name), old]):
            is_same = is_identical(tensor, track.model)
            step = 0.0 if is_same else _step(tensor, track.model)
            is_same = is_same or (is_rounded and _is_rounding(tensor, track, step))
            if is_same and keeps_its_kind and not _has_too_many_layers(track):
                return replace(track, has_moved=track is not old)
        steps = old._with_step(step) if 0 < step < math.inf else old.steps
        return Track(model=tensor, settled=tensor, kind=kinds.of(name), steps=steps)

    def _renewed(self, name: str, track: Track) -> Track:
        """With its open layer closed, and an empty one if it is to be sketched."""
        closed, last = track.closed, track.open
        if last and last.codes:
            closed += (last,)
        plan, layer = self.plan, None
        if plan and name in plan.ratios and track.has_moved and track.kind.is_plain:
            layer = None if name in self.twins else Layer(self._sketch(name, track, plan))
        return replace(track, settled=track.model, closed=closed, open=layer, total=None)

    def _sketch(self, name: str, track: Track, plan: SketchPlan) -> Sketch:
        last, total, rank = track.open, track.total, plan.ranks.get(name, 0)
        across = name in plan.across or (name in plan.tall and track.has_moved_all_rows)
        buckets = Buckets(name, track.model.shape, plan.ratios[name], self.key, across)
        if last is None or total is None:
            return Sketch.at_random(buckets, rank)
        if not is_dense(total):
            return Sketch.at_random(buckets, 0)
        return last.sketch.following(buckets, total, rank)


def _may_hold(old: SketchPlan | None, new: SketchPlan | None, age: int) -> bool:
    """A held sketch ends when it is due, or when its ratio is off by more than a factor of two."""
    if old is None or new is None or age >= new.hold:
        return False
    return 1 / 2 <= max(old.ratios.values()) / max(new.ratios.values()) <= 2


def _step(tensor: Array, old: Array) -> float:
    """The root mean square of a move."""
    if not is_float(tensor.dtype):
        return 0.0
    moves = (difference(*pair) for pair in zip(blocks(tensor), blocks(old), strict=True))
    return math.sqrt(sum(dot(move, move) for move in moves) / tensor.size)


def _is_rounding(tensor: Array, track: Track, step: float) -> bool:
    """Whether a move of this size is only that of a strategy's arithmetic."""
    epsilon, least = float_precision(tensor.dtype)
    share = min(_ROUNDING_ULPS * epsilon, _MOST_ROUNDING)
    if not step <= share * track.kind.size:
        return False
    # Terms of the tensor's size may cancel. In 16 bits, only its small values give training away.
    slack = _ROUNDING_ULPS * least if tensor.itemsize == 2 else share * track.kind.size
    pairs = zip(*(map(computable, blocks(each)) for each in (tensor, track.model)), strict=True)
    return all((np.abs(a - b) <= share * np.abs(b) + slack).all() for a, b in pairs)


def _is_cast(tensor: Array, track: Track) -> bool:
    """Whether it is the tracked tensor in another dtype, with no layer, and averaged at most."""
    old = track.model
    if not (track.kind.size and is_float(tensor.dtype)) or track.has_layers:
        return False
    cast = np.asarray(retyped(old, tensor.dtype))
    is_lossless = is_identical(old, retyped(cast, old.dtype))
    return is_lossless and _is_rounding(tensor, replace(track, model=cast), _step(tensor, cast))


def _has_too_many_layers(track: Track) -> bool:
    count = sum(array.size for layer in track.closed for array in layer.arrays)
    return count > _MOST_LAYER_VALUES * track.model.size


def _twins(model: Tensors, tracks: Mapping[str, Track]) -> dict[str, Twin]:
    """The tensors that repeat an earlier one, among those that may be rounded."""
    ties = Ties()
    found = {n: ties.twin(n, t) for n, t in in_wire_order(model).items() if tracks[n].kind.peak}
    return {name: Twin(*twin) for name, twin in found.items() if twin}
