"""How many values a round folds into one, and under which signs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from m22_flwr.planner import constants as c
from m22_flwr.planner.record import Record

#: Nodes that know no directions read each fold from one digit of base 36.
LARGEST_FOLD_ALONE = 32
# A fold stays until it is this factor above what is allowed. The measurements are no finer.
_SLACK = 1.2


class Folding(NamedTuple):
    fold: int
    key: int
    has_directions: bool
    #: The tensors that may be folded across their rows.
    dense: Sequence[str] = ()


def alone(allowed: float, hearing: float, number: int, record: Record) -> Folding | None:
    """A fold of the whole update, whose noise is `allowed`. None if that is not worth it.

    The downlink follows one subspace. So signs are fresh only if nearly all nodes hear each round,
    and each fold is a power of two, whose subspace holds the narrower ones.
    """
    fold = min(2 ** math.floor(math.log2(1 + allowed)), LARGEST_FOLD_ALONE)
    fold = min(fold, _reach(record, c.PATIENCE * 2**record.widenings))
    key = number if hearing >= c.MOST_NODES else 0
    return Folding(int(fold), key, has_directions=False) if fold >= c.LEAST_FOLD else None


def with_directions(
    capacity: float, most_noise: float, hearing: float, record: Record
) -> Folding | None:
    """A fold of what strong directions leave. None if that is not worth it.

    The whole update bears a noise of `capacity`, and what is folded one of `most_noise`.
    """
    is_held = record.key is not None and record.rounds - record.key < rounds_held(hearing)
    key = record.key if is_held and record.key is not None else record.rounds
    noise = capacity / (record.remainder or 1)
    allowed = min(1 + min(noise, most_noise), c.SMALL_TENSOR)
    fold, last = _rung_below(allowed), record.fold or 1
    # Nodes catch up at the widest fold under a key, so a narrower one would save them little.
    if last > 1 and (is_held if fold > last else last <= _SLACK * allowed):
        fold = last
    fold = int(min(fold, _reach(record, c.PATIENCE * (2**record.widenings - 1))))
    dense = record.across if is_held else record.dense
    return Folding(fold, key, has_directions=True, dense=dense) if fold >= c.LEAST_FOLD else None


def rounds_held(hearing: float) -> int:
    """How long signs last, if this share of the fleet hears a round.

    Noise under fresh signs adds up at random, and under held ones in step. But a node that was away
    needs a short form for each key that it has missed.
    """
    missed = 1 / max(hearing, 1e-9) - 1
    return max(math.floor(c.HOLD * missed), 1)


def _rung_below(fold: float) -> int:
    """The largest of 4, 5, 6, 7, 8, 10, 12, 14, 16, 20 and so on."""
    unit = 2 ** max(math.floor(math.log2(fold)) - 2, 0)
    return int(fold // unit * unit)


def _reach(record: Record, patience: int) -> float:
    """The largest fold that may follow the last: half if it lags, and twice after some rounds."""
    if record.fold is None:
        return math.inf
    keeps_pace = c.KEEPS_UP <= record.pace <= (1 + c.FOLDED_NOISE) / c.KEEPS_UP
    if record.fold > 1 and not keeps_pace:
        return record.fold // 2
    return max(2 * record.fold, c.LEAST_FOLD) if record.rounds_at_fold >= patience else record.fold
