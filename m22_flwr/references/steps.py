"""The model's last steps in their short form, from which a node that was away catches up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.model.strong.factors import MOST_RANK, Factors, joined
from m22_flwr.model.subspace import Fold, Slot, folded_shape
from m22_flwr.store.scratch import Scratch, Stored

#: So many steps are kept apart. Older ones are kept as their sum, which serves only a base.
MOST_STEPS = 32
#: Short forms of more than this share of a tensor's values cost more than its plain change.
MOST_SHORT_SHARE = 0.75

Shapes: TypeAlias = Mapping[str, tuple[int, ...]]


@dataclass
class Step:
    """How the tensors in `shapes` have moved: by their `factors`, and their unfolded `shorts`."""

    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    #: The oldest first.
    shorts: dict[Slot, Array] = field(default_factory=dict)
    factors: dict[str, Factors] = field(default_factory=dict)

    def then(self, later: "Step") -> "Step":
        """The sum of both steps, for the tensors that both tell of."""
        shapes = {name: shape for name, shape in later.shapes.items() if name in self.shapes}
        shorts = {slot: short for slot, short in self.shorts.items() if slot.name in shapes}
        for slot, short in later.shorts.items():
            if slot.name in shapes:
                _add_short(shorts, slot, short)
        factors = {
            name: joined(parts)
            for name in shapes
            if (parts := [each.factors[name] for each in (self, later) if name in each.factors])
        }
        return Step(shapes, shorts, factors)

    def with_factors(self, kept: Mapping[str, Factors]) -> "Step":
        """Nearly this step, with the factors `kept`. What they leave is folded, without bias."""
        shorts, newest = dict(self.shorts), {slot.name: slot for slot in self.shorts}
        for name, factors in self.factors.items():
            if kept.get(name) is not factors:
                rest = joined([factors, kept[name].times(-1)]) if name in kept else factors
                slot, tensor = newest[name], rest.tensor(self.shapes[name])
                shorts[slot] = shorts[slot] + Fold.of(tensor, slot).sums
        return Step(self.shapes, shorts, dict(kept))


def _add_short(shorts: dict[Slot, Array], slot: Slot, short: Array) -> None:
    """Under one key, a subspace holds each narrower one whose width divides its own."""
    for other in [each for each in shorts if each._replace(fold=slot.fold) == slot]:
        narrow, wide = sorted((short, shorts[other]), key=lambda each: each.shape[1])
        if wide.shape[1] % narrow.shape[1] == 0:
            del shorts[other]
            slot = slot._replace(fold=min(slot.fold, other.fold))
            short = wide + np.tile(narrow, wide.shape[1] // narrow.shape[1])
    shorts[slot] = short


@dataclass
class _Entry:
    """A step from the version `since` to that of the next entry, with its arrays on disk."""

    since: int
    shapes: dict[str, tuple[int, ...]]
    slots: list[Slot]
    factored: list[str]
    stored: Stored

    def step(self) -> Step | None:
        """None if its file is gone."""
        if (found := self.stored.tensors()) is None:
            return None
        return _step(self.shapes, self.slots, self.factored, list(found.values()))


def _step(
    shapes: Shapes, slots: Sequence[Slot], factored: Sequence[str], arrays: Sequence[Array]
) -> Step:
    each = iter(arrays)
    shorts = {slot: next(each) for slot in slots}
    return Step(dict(shapes), shorts, {name: Factors(next(each), next(each)) for name in factored})


def _arrays(step: Step) -> list[Array]:
    """What `_step` takes."""
    sides = [side for each in step.factors.values() for side in (each.left, each.right)]
    return [*step.shorts.values(), *sides]


class StepLog:
    """An unbroken row of steps, which ends at the newest version."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []
        self._scratch = Scratch(None)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()  # The files stay with the process that wrote them.

    def state(self) -> list[dict[str, Any]]:
        steps = [(entry, entry.step()) for entry in self._entries]
        found = [
            {
                "since": entry.since,
                "shapes": {name: list(shape) for name, shape in entry.shapes.items()},
                "slots": [list(slot) for slot in entry.slots],
                "factored": entry.factored,
                "arrays": _arrays(step),
            }
            for entry, step in steps
            if step
        ]
        return found if len(found) == len(steps) else []

    def restore(self, state: Sequence[Mapping[str, Any]]) -> None:
        for each in state:
            shapes = {name: tuple(shape) for name, shape in each["shapes"].items()}
            slots = [Slot(*slot) for slot in each["slots"]]
            self.add(each["since"], _step(shapes, slots, each["factored"], each["arrays"]))

    def add(self, since: int, step: Step) -> None:
        """Append the step that follows the version `since`. One that tells nothing ends the row."""
        entry = self._entry(since, step)
        self._entries = [*self._entries, entry] if entry else []
        if len(self._entries) > MOST_STEPS:
            first, second = self._entries[0].step(), self._entries[1].step()
            both = first and second and self._entry(self._entries[0].since, first.then(second))
            self._entries[:2] = [both] if both else []

    def short_shares(self, since: int) -> dict[str, float]:
        """Each tensor whose steps after this version are known, and few enough to be worth sending.

        With it comes the size of their short forms, over its own.
        """
        entries = self._after(since)
        shapes = entries[-1].shapes if entries else {}
        shares = _short_shares(shapes, [slot for entry in entries for slot in entry.slots])
        return {n: share for n, share in shares.items() if all(n in e.shapes for e in entries)}

    def sum_after(self, since: int, shapes: Shapes) -> Step | None:
        """All that these tensors have moved after this version. None if a file is gone."""
        steps = [entry.step() for entry in self._after(since)]
        if not all(steps):
            self._entries = []
            return None
        return reduce(Step.then, filter(None, steps), Step(dict(shapes)))

    def _after(self, since: int) -> list[_Entry]:
        is_known = any(entry.since == since for entry in self._entries)
        return [entry for entry in self._entries if entry.since >= since] if is_known else []

    def _entry(self, since: int, step: Step) -> _Entry | None:
        worthy = _short_shares(step.shapes, list(step.shorts))
        step = Step({name: step.shapes[name] for name in worthy}).then(step)
        step = step.with_factors(
            {
                n: f.principal(MOST_RANK) if f.rank > MOST_RANK else f
                for n, f in step.factors.items()
            }
        )
        arrays = {str(place): array for place, array in enumerate(_arrays(step))}
        if not worthy or (stored := self._scratch.put(arrays)) is None:
            return None
        return _Entry(since, step.shapes, [*step.shorts], [*step.factors], stored)


def _short_shares(shapes: Shapes, slots: Sequence[Slot]) -> dict[str, float]:
    """Each key counts once, at its widest. Tensors above `MOST_SHORT_SHARE` are left out."""
    widest: dict[str, dict[int, float]] = {name: {} for name in shapes}
    for name, fold, key, across in slots:
        if name in shapes:
            share = np.prod(folded_shape(shapes[name], fold, across)) / np.prod(shapes[name])
            widest[name][key] = max(widest[name].get(key, 0), float(share))
    shares = {name: sum(by_key.values()) for name, by_key in widest.items()}
    return {name: share for name, share in shares.items() if share <= MOST_SHORT_SHARE}
