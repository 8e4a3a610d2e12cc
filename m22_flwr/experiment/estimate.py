"""What a run will cost: from the ledger of a short one, or from the bits of the measured tasks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from m22_flwr.adaptive import Adaptive, Quality
from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.errors import SettingsError
from m22_flwr.ledger.entry import SKETCHED, LedgerEntry
from m22_flwr.planner.price import share_for_length, shortness
from m22_flwr.planner.uplink import travels_exactly


class _Bits(NamedTuple):
    """The bits a value in one message, at the quality "normal"."""

    up: float
    #: To a node that heard the last round, and to one that was long away.
    down: float
    away: float
    #: To a node with no base that is first asked after round 1, and may get a coarser model.
    late: float
    #: In round 1: the model, and what a reply takes beyond a later one.
    first: float = 9.5
    first_reply: float = 0.0


# The table, from the tasks and the peaks in the benchmarks. A pair is the least and the most.
_SMALL = _Bits(0.4, down=0.6, away=0.6, late=4.0), _Bits(1.3, down=2.1, away=5.0, late=10.0)
_LARGE = _Bits(0.03, down=0.04, away=0.04, late=4.0), _Bits(1.0, down=1.0, away=1.5, late=10.0)
# Models of at least so many values were sketched, if their training tolerated it.
_LARGE_VALUES = 4_000_000
# In the sketched tasks, a step down has at most so many times the bytes of a reply.
_LAYER_OVER_REPLY = 1.6
# Two rounds after the first show a run's steady bytes.
_LEAST_ROUNDS = 3
# A factor on the bits of each message: for a small model, and for a large one.
_QUALITY = {"high": (1.5, 3.4), "normal": (1.0, 1.0), "low": (0.6, 0.28)}
# Peaks of memory in models, and the bytes that each side has for any model.
_NODE_MODELS, _SERVER_MODELS, _WORKING_BYTES = 2.6, 4.2, 35e6


@dataclass(frozen=True, kw_only=True)
class Run:
    """FedAvg with `Adaptive(quality=)` both ways."""

    model: Tensors
    nodes: int
    rounds: int
    #: The shares of the nodes that train in a round, and that evaluate.
    training: float
    evaluating: float
    quality: Quality
    has_base: bool


class Cost(NamedTuple):
    """The array bytes of one node in a whole run, as a mean over the nodes."""

    up: float
    down: float


def plain_cost(run: Run) -> Cost:
    """Without M22."""
    size = run.rounds * raw_bytes(run.model)
    return Cost(size * run.training, size * (run.training + run.evaluating))


def memory(run: Run, cost: Cost) -> tuple[float, float]:
    """The peaks of a node and of the server, above those of their idle processes and training."""
    size, reply = raw_bytes(run.model), cost.up / (run.rounds * run.training)
    node = _NODE_MODELS * size + reply
    server = _SERVER_MODELS * size + run.training * run.nodes * reply
    return node + _WORKING_BYTES, server + _WORKING_BYTES


def estimate(run: Run) -> tuple[Cost, Cost]:
    """The least and the most that the run is likely to cost, from the size of its model."""
    if travels_exactly(Adaptive(quality=run.quality), run.model):
        exact = Cost(plain_cost(run).up, sum(_models_received(run)) * raw_bytes(run.model))
        return exact, exact
    is_large = float_count(run.model) >= _LARGE_VALUES
    factor = _QUALITY[run.quality][is_large]
    low, high = (_cost(run, bits, factor) for bits in (_LARGE if is_large else _SMALL))
    return low, high


def extrapolate(run: Run, messages: Sequence[LedgerEntry]) -> Cost:
    """What the run will cost, from the `messages` of a shorter one of the same app."""
    replies = [entry for entry in messages if entry.kind == "train" and entry.used]
    numbers = sorted({entry.round for entry in replies})
    if len(numbers) < _LEAST_ROUNDS:
        raise SettingsError(
            f"This run has trained for {len(numbers)} rounds. Give one of {_LEAST_ROUNDS} or more."
        )
    bit = float_count(run.model) / 8
    firsts, steps = _models_sent(messages)
    first = fmean(entry.downlink_bytes for entry in firsts if entry.round == firsts[0].round) / bit
    early = fmean(entry.payload_bytes for entry in replies if entry.round == numbers[0]) / bit
    up = fmean(entry.payload_bytes for entry in replies if entry.round > numbers[0]) / bit
    # A node's first message after round 1 has a step too, and nothing else if it has a base.
    later = [entry for entry in firsts if entry.round > firsts[0].round]
    steps = steps or [entry for entry in later if entry.downlink.endswith("base")]
    down = _newest_mean(steps) / bit if steps else up
    late = _newest_mean(later) / bit if later else first
    if not replies[-1].detail.startswith(SKETCHED):
        away = max(down, _SMALL[1].away)
        return _cost(run, _Bits(up, down, away, late, first, early - up), 1)
    down = min(down, _LAYER_OVER_REPLY * up)  # More is a new rounding, which comes only once.
    # The planner gives a longer run a lower sketch ratio, or at last none.
    short, long = (share_for_length(n) / shortness(n) for n in (len(numbers), run.rounds))
    factor = min(short / long, max(_LARGE[1].up / up, 1))
    return _cost(run, _Bits(up, down, down, late + (factor - 1) * down, first), factor)


def _models_sent(messages: Sequence[LedgerEntry]) -> tuple[list[LedgerEntry], list[LedgerEntry]]:
    """Each node's first message, and the later ones that brought it a newer model."""
    sent = [entry for entry in messages if entry.kind in ("train", "evaluate") and entry.used]
    firsts = {entry.node: entry for entry in reversed(sent)}
    steps = [each for each in sent if each is not firsts[each.node] and each.downlink != "kept"]
    return [entry for entry in sent if entry is firsts[entry.node]], steps


def _newest_mean(entries: Sequence[LedgerEntry]) -> float:
    return fmean(entry.downlink_bytes for entry in entries if entry.round == entries[-1].round)


def _cost(run: Run, bits: _Bits, factor: float) -> Cost:
    """The `factor` is on replies and steps."""
    integers = raw_bytes({name: t for name, t in run.model.items() if not is_float(t.dtype)})

    def message(rate: float) -> float:
        return rate * float_count(run.model) / 8 + integers

    firsts, steps = _models_received(run)
    # A step that is twice as long takes at most one more bit.
    down = min(bits.down - math.log2(_share_reached(run)), bits.away)
    early = min(firsts, run.training)
    first = early * message(bits.first) + (firsts - early) * message(bits.late)
    up = factor * bits.up + bits.first_reply / run.rounds
    return Cost(run.rounds * run.training * message(up), first + steps * message(factor * down))


def _share_reached(run: Run) -> float:
    """The share of the nodes that get a round's result: to evaluate it, or to train on it next."""
    return 1 - (1 - run.training) * (1 - run.evaluating)


def _models_received(run: Run) -> tuple[float, float]:
    """How many first models a node gets on average, and how many steps to a newer one."""
    later = (run.rounds - 1) * _share_reached(run) + run.evaluating
    if run.has_base:
        return 0.0, later
    is_ever_asked = 1 - (1 - _share_reached(run)) ** run.rounds
    return is_ever_asked, run.training + later - is_ever_asked
