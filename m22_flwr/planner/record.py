"""What the rounds so far have shown: all that the planner knows of the replies."""

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.model.policy import Subspace
from m22_flwr.planner.constants import FAR_OUT, MOST_DRAWS, NOISE_GROWTH
from m22_flwr.planner.harm import Undoing
from m22_flwr.planner.projections import PROJECTIONS


def _zeros() -> Array:
    return np.zeros(PROJECTIONS)


@dataclass(frozen=True, kw_only=True)
class Sample:
    """One reply: its weight, the projections that the node states, and how many values it moved."""

    weight: float
    stated: Array | None
    moving: float
    node: int = 0
    #: That of its strong directions, which the projections lack.
    strong_energy: float = 0.0
    #: The folded matrices of which it moved every row.
    dense: Set[str] = frozenset()
    concentration: float | None = None
    undoing: Undoing | None = None
    #: The first values of a few tensors, as the strategy gets them.
    glimpse: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Record:
    """Energies are given over that of the last round's true aggregate."""

    rounds: int = 0
    #: What the last plan asked for: the noise of a reply's quantizer, and the fold.
    reply_noise: float | None = None
    fold: int | None = None
    #: The key of its signs, if it allowed strong directions: the count of rounds before them.
    key: int | None = None
    #: The matrices that it folded across their rows, and those of which each reply moved every row.
    across: Sequence[str] = field(default=(), repr=False)
    dense: Sequence[str] = field(default=(), repr=False)
    #: The share of the aggregate's energy that strong directions leave to the fold.
    remainder: float | None = None
    #: How many values a node moves, and how many nodes of equal weight would average as well.
    moving: float | None = None
    nodes: float | None = None
    #: The noise that reached the aggregate.
    noise: float | None = None
    #: The aggregate's noise for each unit of a reply's. It is 1 / n for equal updates, 1 for
    #: independent ones, and more where they cancel.
    noise_gain: float = 1.0
    #: The variance of the aggregate, from the nodes' disagreement: what plain training has too.
    training_noise: float = 1.0
    #: The share of the round before's error that this round's training surely undid. It
    #: rises at once, and fades slowly.
    pushback: float = 0.0
    #: How far the model has moved in its subspace, over what training asked. 1 in a fresh one.
    pace: float = 1.0
    #: How often the subspace has been widened, and the rounds since the fold last changed.
    widenings: int = 0
    rounds_at_fold: int = 0
    #: Of the nodes' updates: see `harm.concentration`.
    concentration: float | None = None
    #: The least and the most that the last round's nodes may have spent on their model's error.
    undoing: tuple[float, float] | None = None
    #: The bits that this has added to the downlink so far.
    finer_bits: float = 0.0
    #: The nodes whose last update was far longer than the others'.
    outliers: tuple[int, ...] = ()
    #: Projections: the last error, and the sums of true and of decoded aggregates at this fold.
    error: Array = field(default_factory=_zeros, repr=False)
    asked: Array = field(default_factory=_zeros, repr=False)
    made: Array = field(default_factory=_zeros, repr=False)


def updated(
    record: Record,
    samples: Sequence[Sample],
    decoded: Array,
    reply_noise: float,
    fold: int,
    *,
    subspace: Subspace | None = None,
    strong_energy: float = 0.0,
) -> Record:
    """`record` after a round.

    `decoded` is the weighted sum of what the server got, projected. Like the samples' projections,
    it lacks the strong directions, whose mean has this `strong_energy`.
    """
    samples = [each for each in samples if 0 < each.weight < math.inf]
    key = subspace.key if subspace and subspace.has_directions else None
    if (fold, key) != (record.fold, record.key):
        record = replace(record, key=key, asked=_zeros(), made=_zeros(), pace=1.0)
    if fold != record.fold:
        widenings = record.widenings + (fold < (record.fold or 1))
        record = replace(record, widenings=widenings, rounds_at_fold=0)
    record = replace(
        record,
        reply_noise=reply_noise,
        fold=fold,
        across=subspace.across if subspace else (),
        rounds_at_fold=record.rounds_at_fold + 1,
        noise=None,
        undoing=None,
        outliers=(),
    )
    if not samples:
        return record
    moving = _median([each.moving for each in samples], [each.weight for each in samples])
    dense = sorted(frozenset.intersection(*(frozenset(each.dense) for each in samples)))
    record = replace(record, rounds=record.rounds + 1, moving=moving or record.moving, dense=dense)

    trusted = _trusted(samples)
    known = [each for each in trusted if each.concentration is not None]
    if known:
        values = [each.concentration or 0 for each in known]
        record = replace(record, concentration=_median(values, [each.weight for each in known]))
    outliers = {each.node for each in samples if each.stated is not None}
    outliers -= {each.node for each in trusted}
    record = replace(record, undoing=_undoing(trusted), outliers=tuple(sorted(outliers)))
    weights = np.array([each.weight for each in trusted])
    stated = np.array([each.stated for each in trusted], np.float64)
    if not stated.any():
        return replace(record, error=_zeros())
    shares = weights / weights.sum()
    true = shares @ stated
    own = float(shares**2 @ np.square(stated).sum(axis=1))
    signal = max(float(true @ true), own * float(np.finfo(np.float32).eps) ** 2)
    nodes = 1 / float(shares @ shares)
    spread = float(shares**2 @ np.square(stated - true).sum(axis=1))
    record = replace(
        record,
        nodes=min(nodes, MOST_DRAWS),
        noise_gain=own / signal,
        training_noise=spread / (1 - 1 / nodes) / signal if nodes > 1 else 1.0,
        pushback=max(_pushback(true, record.error), record.pushback / NOISE_GROWTH),
        error=_zeros(),
    )
    if key is not None and len(trusted) == len(samples):
        remainder = signal / (signal + strong_energy)
        record = replace(record, remainder=math.sqrt(remainder * (record.remainder or remainder)))
    # With a node set aside, what was decoded holds more than what is known to be true.
    if len(trusted) < len(samples) or not np.isfinite(decoded).all():
        return record
    arrived = decoded / weights.sum()
    error, asked, made = arrived - true, record.asked + true, record.made + arrived
    pace = float(made @ made) / (fold * float(asked @ asked)) if asked.any() else 1.0
    noise = float(error @ error) / signal
    return replace(record, noise=noise, pace=pace, error=error, asked=asked, made=made)


def _trusted(samples: Sequence[Sample]) -> list[Sample]:
    """Those whose projections are there, and whose whole update is not far longer than is usual."""
    lengths = [
        (each, math.sqrt(np.square(each.stated, dtype=np.float64).sum() + each.strong_energy))
        for each in samples
        if each.stated is not None and np.isfinite(each.stated).all()
    ]
    if not lengths:
        return []
    usual = _median([length for _, length in lengths], [each.weight for each, _ in lengths])
    return [each for each, length in lengths if length <= FAR_OUT * usual]


def _undoing(samples: Sequence[Sample]) -> tuple[float, float] | None:
    """The share −⟨u, e⟩ / ⟨u, u⟩ over these replies, less and plus what chance explains."""
    found = [each.undoing for each in samples if each.undoing]
    if not 0 < (total := math.fsum(each.update_energy for each in found)) < math.inf:
        return None
    share = math.fsum(each.against for each in found) / total
    chance = FAR_OUT * math.sqrt(math.fsum(each.variance for each in found)) / total
    return (share - chance, share + chance) if math.isfinite(share + chance) else None


def _median(values: Sequence[float], weights: Sequence[float]) -> float:
    """The weighted median. Of two that weigh the same, the larger."""
    order = np.argsort(values)
    below = np.cumsum(np.asarray(weights)[order])
    return float(values[order[np.searchsorted(below, below[-1] / 2, "right")]])


def _pushback(true: Array, error: Array) -> float:
    """The slope of this aggregate against the last one's error, less what chance explains."""
    if not error.any():
        return 0.0
    slope = -float(true @ error) / float(error @ error)
    deviation = math.sqrt(float(true @ true) / float(error @ error) / PROJECTIONS)
    return max(slope - FAR_OUT * deviation, 0.0)
