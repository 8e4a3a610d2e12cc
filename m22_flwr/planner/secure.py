"""The plan for a round of secure aggregation: folds, bits and steps, from earlier sums alone.

A *coarse* tensor is folded, and its values get a few bits each. A *fine* one gets a whole word for
each value. A *step* is what one unit of a tensor's integers stands for.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from m22_flwr.adaptive import Adaptive
from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import is_float
from m22_flwr.codecs.tensors.measures import is_tiny
from m22_flwr.codecs.tensors.roles import running_statistics, split_vectors
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.planner import constants as c
from m22_flwr.planner.record import Record
from m22_flwr.planner.uplink import Aggregation, Situation, plan_uplink

#: Squared steps. The variance that one node's stochastic rounding adds to a value.
ROUNDING_VARIANCE = 1 / 6
#: The most noise that rounding is planned to add to a folded sum. The fold adds far more.
ROUNDING_NOISE = 0.2
#: A sum with more rounding noise than this is asked for again, in finer steps.
MOST_ROUNDING_NOISE = 2.0
#: Standard deviations. The largest of a million Gaussian values lies about so far out.
PEAK = 5.0
#: A sum may be so many times longer than the last one, and still not wrap around.
GROWTH = 2.0
#: Bits while no sum is known. Their range is 1, which holds the updates of usual optimizers.
FIRST_BITS = 16
#: The most bits of a coarse value. A checksum's word needs 10 more, to show a wrap.
MOST_BITS = 20
#: Bits of range that a repeat adds: at first for a usual jump, and then all that there are.
WIDER_BITS = (3, 14)
#: Bits of precision that a repeat adds. They serve a sum that has shrunk a hundredfold.
FINER_BITS = 7
#: The largest fold for a tensor's own size. It is also the largest that a whole model gets.
MOST_FOLD = 8
#: A fine tensor's step, over its largest value or 1. It leaves a range of 128 times that.
FINE_STEP = 2.0**-22
#: Integers count as at least this large. Their step is then 1/4096, and a mean rounds correctly.
INTEGER_SCALE = 1024.0
#: If the nodes weigh so many times less than was planned, all steps were too coarse.
WEIGHT_SHORTFALL = 16


class Fault(Enum):
    """Why a sum cannot be used."""

    WRAPPED = "its sum wrapped around"
    OUT_OF_RANGE = "an update was out of range, or held NaN or infinity"
    TOO_COARSE = "its steps were too coarse for its sum"


@dataclass(frozen=True, kw_only=True)
class Margin:
    """The bits that a repeat adds above a value's range, and below its step."""

    wider: int = 0
    finer: int = 0


@dataclass(frozen=True, kw_only=True)
class SecurePlan:
    """The same for all nodes of a round."""

    #: The seed of the fold, the rotation and the checksums.
    key: int
    nodes: int
    #: What the nodes are expected to weigh together. Each sends its share of the mean.
    weight: float
    #: For each coarse value.
    bits: int
    #: For each coarse tensor.
    folds: Mapping[str, int]
    #: For each tensor.
    steps: Mapping[str, float]
    #: Fine tensors that travel as values, not as updates, so that no variance turns negative.
    whole: tuple[str, ...]


def plan_secure(
    model: Tensors,
    situation: Situation,
    *,
    weight: float,
    rates: TensorRates,
    sizes: Mapping[str, float],
    margin: Margin,
) -> SecurePlan:
    """`sizes` are from the last sums: a coarse tensor's root mean square, a fine one's peak."""
    if situation.aggregation is Aggregation.PRIVATE:
        sizes = {}  # They are of sums without noise, and must not shape what is released.
    whole = running_statistics(model)
    folds = _folds(model, situation.aggregation, rates)
    bits, steps = _coarse_steps(folds, situation, sizes)
    excess = max(bits + margin.wider + margin.finer - MOST_BITS, 0)
    steps = {name: step * 2.0 ** (excess - margin.finer) for name, step in steps.items()}
    for name in model.keys() - folds.keys():
        scale = max(_least_scale(model[name]), sizes.get(name, 0))
        steps[name] = scale * FINE_STEP * 2.0 ** (margin.wider // 2)
    return SecurePlan(
        key=situation.round,
        nodes=situation.nodes,
        weight=weight,
        bits=bits + margin.wider + margin.finer - excess,
        folds=folds,
        steps={name: float(f"{steps[name]:.3g}") for name in model},
        whole=tuple(name for name in model if name in whole and name not in folds),
    )


def is_too_coarse(plan: SecurePlan, weight: float, mean_square: float | None) -> bool:
    """For nodes of this total `weight`, whose coarse values had this mean square, in steps."""
    if weight * WEIGHT_SHORTFALL < plan.weight:
        return True
    rounding = plan.nodes * ROUNDING_VARIANCE
    return mean_square is not None and mean_square - rounding < rounding / MOST_ROUNDING_NOISE


def next_margin(margin: Margin, fault: Fault) -> Margin | None:
    """The margin for a repeat, or None if all have been tried."""
    if fault is Fault.TOO_COARSE:
        return None if margin.finer else replace(margin, finer=FINER_BITS)
    wider = next((bits for bits in WIDER_BITS if bits > margin.wider), None)
    return None if wider is None else replace(margin, wider=wider)


def _folds(model: Tensors, aggregation: Aggregation, rates: TensorRates) -> dict[str, int]:
    """The coarse tensors. Each bears more noise with the root of its size, as a model does."""
    if aggregation is Aggregation.PRIVATE or is_tiny(model):
        return {}
    floats = {name: tensor for name, tensor in model.items() if is_float(tensor.dtype)}
    names = [name for name in split_vectors(floats)[0] if rates.of(name) is None]
    if aggregation is not Aggregation.MEAN:
        return dict.fromkeys(names, 1)
    situation = Situation(aggregation=aggregation, may_fold=True)
    if subspace := plan_uplink(Adaptive(), model, situation, Record()).policy.subspace:
        return {name: subspace.folds.get(name, 1) for name in names}
    return {n: min(1 + math.isqrt(model[n].size // c.SMALL_TENSOR), MOST_FOLD) for n in names}


def _coarse_steps(
    folds: Mapping[str, int], situation: Situation, sizes: Mapping[str, float]
) -> tuple[int, dict[str, float]]:
    """The bits, and steps that give all tensors the same spread."""
    known = [sizes[name] for name in folds if name in sizes]
    if not known:
        return FIRST_BITS, dict.fromkeys(folds, 2.0**-FIRST_BITS)
    noise = ROUNDING_NOISE if situation.aggregation is Aggregation.MEAN else c.FAITHFUL_NOISE
    least_spread = math.sqrt(situation.nodes * ROUNDING_VARIANCE / noise)
    bits = math.ceil(math.log2(2 * PEAK * GROWTH * least_spread))
    spread = 2**bits / (2 * PEAK * GROWTH)
    # A tensor that has never moved may begin to, and then as the others do.
    return bits, {name: sizes.get(name, max(known)) / spread for name in folds}


def _least_scale(tensor: Array) -> float:
    if not is_float(tensor.dtype):
        return INTEGER_SCALE
    values = np.abs(tensor.astype(np.float64))
    return float(values.max(initial=1, where=np.isfinite(values)))
