"""How the server's model has moved, from one version to the next.

An average of equal values is not quite equal to them, so "did not move" has a tolerance.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import float_precision, is_float, like_of
from m22_flwr.codecs.tensors.inputs import computable
from m22_flwr.codecs.tensors.measures import difference, energy, finite_sample, is_identical
from m22_flwr.model.policy import Subspace
from m22_flwr.model.strong.factors import Factors, FactorSum
from m22_flwr.model.subspace import Fold, Slot, folded_shape, unfolded_energy
from m22_flwr.references.steps import Step, StepLog
from m22_flwr.store.lazy import Tensor, blocks, blockwise, reader, retyped, spans

# In units of the last place: what averaging adds to a frozen value in one round.
_ROUNDING = 16
# What may add up over rounds, before a frozen tensor is sent again.
_DRIFT = 128
# Nothing is forgiven beyond this share of a value. That bounds both for 16 bits.
_MOST_FORGIVEN = 2.0**-6
# A tensor that has moved before must rest for so many versions to count as frozen.
_REST = 3
# A step lies in a subspace if this share of its energy does. Rounding takes the rest.
_INSIDE = 0.99
# So many values tell the energy of a tensor's rounding.
_SAMPLE = 4096
_GLANCE = 4
# Rows are compared in groups of about so many values.
_GROUP = 1 << 20


@dataclass
class _Track:
    """One tensor's past, in versions."""

    born: int
    #: When each row last moved.
    moved: Array
    #: All steps after this version lie in the subspace of this key and width.
    inside_since: int
    key: int | None = None
    width: int = 1


@dataclass
class Training:
    """What the replies tell of the step to the next version."""

    subspace: Subspace | None = None
    #: The tensors that no reply has moved, and that all have only added to. None before the first.
    untouched: Set[str] | None = None
    linear: Set[str] | None = None
    factors: FactorSum = field(default_factory=FactorSum)

    def add(
        self, untouched: Set[str], linear: Set[str], factors: Mapping[str, Factors], weight: float
    ) -> None:
        self.untouched = untouched if self.untouched is None else self.untouched & untouched
        self.linear = linear if self.linear is None else self.linear & linear
        self.factors.add(factors, weight)

    def state(self) -> dict[str, Any]:
        return {
            "subspace": self.subspace and vars(self.subspace),
            "untouched": sorted(self.untouched or ()),
            "linear": sorted(self.linear or ()),
            "factors": {name: vars(each) for name, each in self.factors.mean().items()},
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.subspace = state["subspace"] and Subspace(**state["subspace"])
        factors = {name: Factors(**each) for name, each in state["factors"].items()}
        self.add(set(state["untouched"]), set(state["linear"]), factors, 1)


class History:
    """Holds the newest model, and a few numbers for each of its rows."""

    def __init__(self) -> None:
        self.version = -1
        self.model: Tensors = {}
        self._tracks: dict[str, _Track] = {}
        self._untouched: Set[str] = frozenset()
        #: The subspace of the last step.
        self.subspace: Subspace | None = None
        self.steps = StepLog()

    def state(self) -> dict[str, Any]:
        return {
            "version": self.version,
            "model": self.model,
            "tracks": {name: vars(track) for name, track in self._tracks.items()},
            "untouched": sorted(self._untouched),
            "subspace": self.subspace and vars(self.subspace),
            "steps": self.steps.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.steps.restore(state["steps"])
        self.version, self.model = state["version"], state["model"]
        self._tracks = {name: _Track(**track) for name, track in state["tracks"].items()}
        self._untouched = set(state["untouched"])
        self.subspace = state["subspace"] and Subspace(**state["subspace"])

    def advance(self, model: Tensors, training: Training) -> None:
        """Make `model`, which has come of this `training`, the newest version."""
        self._untouched, self.subspace = training.untouched or set(), training.subspace
        self.version += 1
        step, factors = Step(), training.factors.mean()
        with np.errstate(all="ignore"):
            self._tracks = {
                name: self._track(name, tensor, factors.get(name), step)
                for name, tensor in model.items()
            }
        self.model = model
        is_logged = self.subspace is not None and self.subspace.has_directions
        logged = step.shapes.keys() & (training.linear or set()) if is_logged else set()
        self.steps.add(self.version - 1, Step({n: step.shapes[n] for n in logged}).then(step))

    def is_unchanged(self, name: str, tensor: Array, held: Array) -> bool:
        """Whether `held` is `tensor`, but for its dtype and the rounding of averages."""
        if is_identical(tensor, held):
            return True
        if not (is_float(tensor.dtype) and is_float(held.dtype) and tensor.shape == held.shape):
            return False
        places = self._forgiven(name, tensor, _DRIFT)
        pairs = zip(blocks(tensor), blocks(retyped(held, tensor.dtype)), strict=True)
        return all(_near(new, old, places).all() for new, old in pairs)

    def is_frozen(self, name: str) -> bool:
        track = self._tracks[name]
        rest = self.version - int(track.moved.max(initial=track.born))
        return rest > 0 and rest >= min(self.version - track.born, _REST)

    def stayed_inside(self, name: str, since: int) -> bool:
        """Whether all that the tensor has moved after the version `since` lies in `subspace`."""
        track = self._tracks[name]
        return track.key is not None and track.inside_since <= since

    def still_rows(self, name: str, since: int) -> Array:
        """The rows that have not moved after the version `since`, as most of an embedding's."""
        return np.flatnonzero(self._tracks[name].moved <= since)

    def _track(self, name: str, new: Array, factors: Factors | None, step: Step) -> _Track:
        """The tensor's past, with its last move. That is added to `step` if it has a short form."""
        old, now = self.model.get(name), self.version
        if old is None or not _is_alike(old, new):
            return _Track(now, np.full(_row_count(new), now), now)
        track = self._tracks[name]
        moved = _moved_rows(retyped(old, new.dtype), new, self._forgiven(name, new, _ROUNDING))
        track.moved[moved] = now
        if self.subspace is None or (slot := self.subspace.slot(name)).fold == 1:
            track.key, track.inside_since = None, now
            return track
        key, width = slot.key, folded_shape(new.shape, slot.fold)[1]
        holds_the_last = key == track.key and width % track.width == 0
        if not holds_the_last:
            track.inside_since = now - 1
        track.key, track.width = key, width
        if not moved.any():
            step.shapes[name] = new.shape
            return track
        short = _short_form(old, new, factors, slot)
        if short is None or factors or slot.across:
            track.inside_since = now
        if short is not None and self.subspace.has_directions:
            if len(short) == len(moved):
                short[~moved] = 0
            step.shapes[name], step.shorts[slot] = new.shape, short
            step.factors |= {name: factors} if factors else {}
        return track

    def _forgiven(self, name: str, tensor: Array, places: int) -> int:
        """A 16-bit value's last place may be all that training has moved it by."""
        return places if tensor.itemsize > 2 or name in self._untouched else 0


def _is_alike(old: Array, new: Array) -> bool:
    are_floats = is_float(old.dtype) and is_float(new.dtype)
    return old.shape == new.shape and (old.dtype == new.dtype or are_floats)


def _short_form(old: Array, new: Array, factors: Factors | None, slot: Slot) -> Array | None:
    """That of what the `factors` leave of a step, if this lies in the subspace.

    The rounding of the values that the step leads to need not.
    """
    rest = blockwise(difference, like_of(new, np.dtype(np.float32)), new, old)
    rest = factors.times(-1).added_to(rest) if factors else rest
    seen = finite_sample(new, _SAMPLE)
    rounding = float_precision(new.dtype)[0] ** 2 / 4 * energy(seen) * new.size / len(seen)
    fold = Fold.of(rest, slot)
    short = fold.means()
    is_inside = unfolded_energy(short, new.shape) >= _INSIDE * fold.energy - rounding
    return short if is_inside else None


def _row_count(tensor: Array) -> int:
    return len(tensor) if tensor.ndim > 1 and tensor.size else 1


def _moved_rows(old: Tensor, new: Array, places: int) -> Array:
    rows = _row_count(new)
    if (is_same := is_identical(old, new)) or not (is_float(new.dtype) and new.size):
        return np.full(rows, not is_same)
    read_old, read_new, length = reader(old), reader(new), new.size // rows
    found = []
    for start, stop in spans(new.size, max(_GROUP // length, 1) * length):
        before, after = (read(start, stop).reshape(-1, length) for read in (read_old, read_new))
        # A row that moves does so in its first values. Of the others, most are equal bit for bit.
        moved = np.asarray(~_near(after[:, :_GLANCE], before[:, :_GLANCE], places).all(axis=1))
        if not moved.all():
            unsure = np.flatnonzero(
                ~moved & (after.view(np.uint16) != before.view(np.uint16)).any(axis=1)
            )
            moved[unsure] = ~_near(after[unsure], before[unsure], places).all(axis=1)
        found.append(moved)
    return np.concatenate(found)


def _near(first: Array, second: Array, places: int) -> Array:
    """Where two values differ by at most so many units of their last place."""
    epsilon, least = float_precision(first.dtype)
    first, second = computable(first), computable(second)
    with np.errstate(all="ignore"):
        tolerance = min(places * epsilon, _MOST_FORGIVEN) * np.abs(second) + places * least
        is_near = (np.abs(first - second) <= tolerance) & np.isfinite(second)
        return np.asarray(is_near | (first == second) | (np.isnan(first) & np.isnan(second)))
