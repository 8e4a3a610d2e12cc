"""What a run will cost, from the planner's own rules and no training."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from m22_flwr.adaptive import Adaptive, Quality
from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import float_count, is_float, placeholder
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.planner.constants import MOST_NODES, SMALL_TENSOR
from m22_flwr.planner.downlink import Option, plan_downlink
from m22_flwr.planner.folding import rounds_held
from m22_flwr.planner.record import Record
from m22_flwr.planner.uplink import Aggregation, Situation, UplinkPlan, plan_uplink, travels_exactly
from m22_flwr.references.coding import Split
from m22_flwr.references.steps import MOST_SHORT_SHARE

# Nodes are followed through the run for about so many rounds in all.
_FOLLOWED_ROUNDS = 50_000
# From this age on, a reference costs the same.
_OLDEST = 256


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


@dataclass(frozen=True)
class _Training:
    """What only training shows."""

    #: The share of a folded model's rows that moves. Most of an embedding's do not.
    moving: float
    #: See `Record`.
    training_noise: float
    remainder: float


# They span the tasks of docs/benchmarks.md, on which they were chosen.
_CHEAP, _COSTLY = _Training(0.56, 1.0, 0.6), _Training(1.0, 0.5, 1.0)
# A factor at each end of the range, for what the rates leave out.
_SLACK = 1.2
# A factor on the bytes of a fold, for the strong directions beside it.
_DIRECTIONS = 1.2
# The values in tensors that are too small to be folded. The pretrained tasks have about so many.
_USUAL_SMALL_VALUES = 60_000
# Peaks in models, from the benchmarks of streaming and of a billion values. A node holds the model
# as received and as trained, and a tensor or two. Each side also has some bytes for any model.
_NODE_MODELS, _SERVER_MODELS, _WORKING_BYTES = 2.3, 5.0, 35e6


@dataclass(frozen=True)
class Cost:
    """The array bytes of one node in a whole run, as a mean over the nodes."""

    up: float
    down: float
    #: The share of the nodes that end with a copy on disk, and the distinct copies of the server.
    keeping: float
    server_copies: float


def usual_layout(values: int) -> dict[str, Array]:
    """Placeholders for a float32 model of which only the count of values is known."""
    small = min(_USUAL_SMALL_VALUES, values // 100)
    sizes = {"weights": values - small, "biases": small // 2, "head": small - small // 2}
    return {name: placeholder((size,), np.dtype(np.float32)) for name, size in sizes.items()}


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
    low, high = _cost(run, _CHEAP), _cost(run, _COSTLY)
    # A range of more than a factor of two would be of little use.
    room = math.sqrt(1.99 * (low.up + low.down) / (high.up + high.down))
    slack = 1 if run.quality == "exact" else min(room, _SLACK)
    low = replace(low, up=low.up / slack, down=low.down / slack)
    return low, replace(high, up=slack * high.up, down=slack * high.down)


def _cost(run: Run, training: _Training) -> Cost:
    """Follow some nodes, which are sampled at random, through the run."""
    settings, values = Adaptive(quality=run.quality), float_count(run.model)
    hearing = max(run.training, run.evaluating)
    situation = Situation(
        last_round=run.rounds,
        aggregation=Aggregation.MEAN,
        nodes=max(round(run.training * run.nodes), 1),
        hearing=hearing,
        may_fold=True,
        reads_steps=True,
    )
    plan = _steady_plan(settings, run.model, situation, training)
    is_exact = travels_exactly(settings, run.model)
    floats = {name: tensor for name, tensor in run.model.items() if is_float(tensor.dtype)}
    others = raw_bytes(run.model) - raw_bytes(floats)
    reply = raw_bytes(floats) if is_exact else (plan.codec._rate or 0) * values / 8
    reply *= _DIRECTIONS * training.moving if plan.fold > 1 else 1

    @cache
    def message(copy_age: int | None, base_age: int) -> tuple[float, bool]:
        """The bytes of a message, and whether its node keeps the result."""
        if copy_age == 0 or (run.has_base and base_age == 0):
            return 0.0, copy_age == 0 or hearing == 1
        if is_exact:
            return raw_bytes(floats), True
        turns = hearing * (base_age + 1)
        returning = 1 - (1 - (1 - hearing) ** (base_age + 1)) / turns
        now = replace(situation, round=base_age + 1, returning=returning)
        ages = {"copy": copy_age or 0, "base": run.has_base * base_age}
        options = list(_options(floats, plan, training, ages, rounds_held(hearing)))
        record = Record(rounds=base_age, fold=plan.fold, key=0 if plan.fold > 1 else None)
        found = plan_downlink(settings, TensorRates(), floats, options, now, record)
        return found.bits / 8, found.keep

    followed, down = max(_FOLLOWED_ROUNDS // run.rounds, 1), 0.0
    rng, last_copies = np.random.default_rng(0), []
    for _ in range(followed):
        copy = None
        for version in _versions_heard(run, rng):
            age = None if copy is None else min(version - copy, _OLDEST)
            size, keeps = message(age, min(version, _OLDEST))
            down, copy = down + size + others, version if keeps else None
        last_copies.append(copy)
    keeping = sum(copy is not None for copy in last_copies) / followed
    return Cost(
        up=run.rounds * run.training * (reply + others),
        down=down / followed,
        keeping=keeping,
        server_copies=keeping * (1 if hearing >= MOST_NODES else run.nodes),
    )


def _steady_plan(
    settings: Adaptive, model: Tensors, situation: Situation, training: _Training
) -> UplinkPlan:
    """The plan once the rate has settled."""
    if plan_uplink(settings, model, situation, Record()).fold > 1:
        return plan_uplink(settings, model, situation, Record(remainder=training.remainder))
    record = Record(rounds=3, training_noise=training.training_noise, fold=1, reply_noise=np.inf)
    return plan_uplink(settings, model, situation, record)


def _versions_heard(run: Run, rng: np.random.Generator) -> Array:
    """For each message to one node: how many rounds of training its model has had."""
    draws = rng.random((run.rounds, 2)) < (run.training, run.evaluating)
    rounds, is_evaluation = np.nonzero(draws)
    versions: Array = rounds + is_evaluation
    return versions


def _options(
    model: Tensors, plan: UplinkPlan, training: _Training, ages: Mapping[str, int], held: int
) -> Iterator[Option]:
    """For references of these `ages`, under signs that are `held` for so many rounds."""
    small = {name: t for name, t in model.items() if t.size < SMALL_TENSOR}
    large = {name: t for name, t in model.items() if name not in small}
    for kind, age in ages.items():
        keys = math.ceil(age / held) if kind == "base" else 1 + (age - 1) / held
        if age and plan.fold > 1 and keys / plan.fold <= MOST_SHORT_SHARE:
            short = (keys + _DIRECTIONS - 1) * training.moving * float_count(large) / plan.fold
            ways = Split(
                stepped=large, step_values=short, folded=small, short_values=float_count(small)
            )
            yield Option(kind=kind, ways=ways, age=age)
        elif age:
            yield Option(kind=kind, ways=Split(changed=dict(model)), age=age)
    yield Option(kind="nothing", ways=Split(whole=dict(model)))
