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
    #: To a node with no base that is first asked after round 1, and may get a coarser model.
    late: float


# The table, from the tasks and the peaks in docs/benchmarks.md. A pair is the least and the most.
_SMALL = _Bits(0.4, down=0.6, away=0.6, late=4.0), _Bits(1.3, down=2.1, away=5.0, late=10.0)
_LARGE = _Bits(0.04, down=0.05, away=0.05, late=4.0), _Bits(1.0, down=1.0, away=1.5, late=10.0)
# Models of at least so many values were sketched, if their training tolerated it.
_LARGE_VALUES = 4_000_000
# The first model in round 1.
_FIRST_BITS = 9.5
# A factor on the bits of each message: for a small model, and for a large one.
_QUALITY = {"high": (1.5, 3.4), "normal": (1.0, 1.0), "low": (0.6, 0.28)}
# Peaks of memory in models, and the bytes that each side has for any model.
_NODE_MODELS, _SERVER_MODELS, _WORKING_BYTES = 2.6, 4.6, 35e6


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

    is_large = values >= _LARGE_VALUES
    factor = _QUALITY[run.quality][is_large]
    integers = raw_bytes({name: t for name, t in run.model.items() if not is_float(t.dtype)})

    def message(bits: float) -> float:
        return bits * values / 8 + integers

    def cost(bits: _Bits) -> Cost:
        # A step that is twice as long takes at most one more bit.
        down = min(bits.down - math.log2(_share_reached(run)), bits.away)
        early = min(firsts, run.training)
        first = early * message(_FIRST_BITS) + (firsts - early) * message(bits.late)
        return Cost(
            up=replies * message(factor * bits.up),
            down=first + steps * message(factor * down),
        )

    low, high = map(cost, _LARGE if is_large else _SMALL)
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
