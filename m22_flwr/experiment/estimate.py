"""What a run will cost, from the size of its model and the bits that measured tasks have taken."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from m22_flwr.adaptive import Adaptive, Quality
from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.planner.uplink import travels_exactly


class _Bits(NamedTuple):
    """The bits a value in one message, at the quality "normal"."""

    up: float
    #: To a node that heard the last round, and to one that was long away.
    down: float
    away: float


# The table, from the tasks and the peaks in docs/benchmarks.md. A pair is the least and the most.
_ROUNDED = _Bits(up=0.4, down=0.6, away=0.6), _Bits(up=1.2, down=1.4, away=5.0)
_SKETCHED = _Bits(up=0.04, down=0.05, away=0.05), _Bits(up=0.15, down=0.2, away=0.2)
# Models of at least so many values were sketched.
_SKETCHED_VALUES = 4_000_000
# The first model of a node without a base.
_FIRST_BITS = 10.0
# A factor on the bits of each message: in a rounded run, and in a sketched one.
_QUALITY = {"high": (1.7, 3.7), "normal": (1.0, 1.0), "low": (0.6, 0.28)}
# Peaks of memory in models, and the bytes that each side has for any model.
_NODE_MODELS, _SERVER_MODELS, _WORKING_BYTES = 2.3, 5.0, 35e6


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


def plain_bytes(run: Run) -> float:
    """The bytes of one node without M22."""
    return run.rounds * (2 * run.training + run.evaluating) * raw_bytes(run.model)


def memory(run: Run, cost: Cost) -> tuple[float, float]:
    """The peaks of a node and of the server, above those of their idle processes and training."""
    size, reply = raw_bytes(run.model), cost.up / (run.rounds * run.training)
    node = _NODE_MODELS * size + reply
    server = _SERVER_MODELS * size + run.training * run.nodes * reply
    return node + _WORKING_BYTES, server + _WORKING_BYTES


def estimate(run: Run) -> tuple[Cost, Cost]:
    """The least and the most that the run is likely to cost."""
    values, size = float_count(run.model), raw_bytes(run.model)
    replies, (firsts, steps) = run.rounds * run.training, _models_received(run)
    if travels_exactly(Adaptive(quality=run.quality), run.model):
        exact = Cost(replies * size, (firsts + steps) * size)
        return exact, exact

    is_sketched = values >= _SKETCHED_VALUES
    factor = _QUALITY[run.quality][is_sketched]
    integers = raw_bytes({name: t for name, t in run.model.items() if not is_float(t.dtype)})

    def message(bits: float) -> float:
        return bits * values / 8 + integers

    def cost(bits: _Bits) -> Cost:
        # A step that is twice as long takes at most one more bit.
        down = min(bits.down - math.log2(_share_reached(run)), bits.away)
        return Cost(
            up=replies * message(factor * bits.up),
            down=firsts * message(_FIRST_BITS) + steps * message(factor * down),
        )

    low, high = map(cost, _SKETCHED if is_sketched else _ROUNDED)
    return low, high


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
