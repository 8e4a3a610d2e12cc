"""The plan for a round of secure aggregation: ratios, bits and steps, from earlier sums alone.

A *coarse* tensor is sketched, and its values get a few bits each. A *fine* one gets a whole word
for each value. A *step* is what one unit of a tensor's integers stands for.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from m22_flwr.adaptive import Quality
from m22_flwr.arrays import Array, Layout, Tensors
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.codecs.tensors.measures import is_tiny
from m22_flwr.codecs.tensors.roles import running_statistics, split_vectors
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.planner import constants as c
from m22_flwr.planner.price import share_for_length
from m22_flwr.planner.sketching import layer_spacing, rounds_held
from m22_flwr.planner.uplink import Aggregation
from m22_flwr.versions.history import SketchPlan

#: Squared steps. The variance that one node's stochastic rounding adds to a value.
ROUNDING_VARIANCE = 1 / 6
#: The most noise that rounding is planned to add to a sketched sum. The sketch adds far more.
ROUNDING_NOISE = 0.2
#: Standard deviations. The largest of a million Gaussian values lies about so far out.
PEAK = 5.0
#: A sum may be so many times longer than the last one, and still not wrap around.
GROWTH = 2.0
#: The most by which the range grows beyond that, after sums have shrunk.
MOST_RISE = 4.0
#: The step while no sum is known. With `MOST_BITS`, the sum may then lie between −8 and 8.
FIRST_STEP = 2.0**-16
#: The most bits of a coarse value. A checksum's word needs 10 more, to show a wrap.
MOST_BITS = 20
#: A wrapped sum is used while its deviation is at most this share of its range. One value in 80
#: has then wrapped, which adds a noise of 0.3.
MOST_SPREAD = 0.2
#: Bits of range that are added for good when a sum is lost: if it had a known size, and if not.
WIDER_BITS = 1
WIDER_FIRST_BITS = 5
#: The largest ratio. The server cannot measure the price of noise in a sum, so size decides.
MOST_RATIO = 8
#: Values. In a model of so many, every large tensor gets that ratio.
LARGE_MODEL = 7_000_000
#: A fine tensor's step, over its largest value or 1. It leaves a range of 128 times that.
FINE_STEP = 2.0**-22
#: Running statistics count as this large until a sum has shown them. Their step is then about
#: batch norm's epsilon.
FIRST_STATISTIC = 64.0
#: Bits of range that fine tensors gain after an update did not fit, until a sum is read. NaN looks
#: the same, so they do not add up.
WIDER_FINE_BITS = 8
#: Integers count as at least this large. Their step is then 1/4096, and a mean rounds correctly.
INTEGER_SCALE = 1024.0


class Fault(Enum):
    """Why a sum cannot be used."""

    WRAPPED = "its sum wrapped around"
    OUT_OF_RANGE = "an update was out of range, or held NaN or infinity"


@dataclass(frozen=True, kw_only=True)
class Margin:
    """The bits of range that lost sums have added."""

    #: To coarse tensors: in a sum of a known size, and in a first one.
    known: int = 0
    first: int = 0
    fine: int = 0
    #: A factor on the range of coarse tensors: see `room_to_rise`.
    rise: float = 1.0


@dataclass(frozen=True, kw_only=True)
class SecurePlan:
    """The same for all nodes of a round."""

    #: The seed of the rotation and the checksums, and that of the sketches.
    key: int
    sketch_key: int
    nodes: int
    #: What the nodes are expected to weigh together. Each sends its share of the mean.
    weight: float
    #: For each coarse value.
    bits: int
    #: For each coarse tensor.
    ratios: Mapping[str, int]
    #: For each tensor.
    steps: Mapping[str, float]
    #: Fine tensors that travel as values, not as updates, so that no variance turns negative.
    whole: tuple[str, ...]


def plan_secure(
    model: Tensors,
    aggregation: Aggregation,
    *,
    keys: tuple[int, int],
    nodes: int,
    weight: float,
    rates: TensorRates,
    sizes: Mapping[str, float],
    margin: Margin,
    quality: Quality = "normal",
    rounds: int = 1,
) -> SecurePlan:
    """`sizes` are from the last sums: a coarse tensor's root mean square, a fine one's peak."""
    whole = running_statistics(model)
    ratios = _ratios(model, aggregation, rates, quality, rounds)
    sizes = dict.fromkeys(set(whole) - ratios.keys(), FIRST_STATISTIC) | dict(sizes)
    if aggregation is Aggregation.PRIVATE:
        sizes = {}  # They are of sums without noise, and must not shape what is released.
    bits, steps = _coarse_steps(ratios, aggregation, nodes, sizes, margin, quality)
    for name in model.keys() - ratios.keys():
        scale = max(_least_scale(model[name]), sizes.get(name, 0))
        steps[name] = scale * FINE_STEP * 2**margin.fine
    return SecurePlan(
        key=keys[0],
        sketch_key=keys[1],
        nodes=nodes,
        weight=weight,
        bits=bits,
        ratios=ratios,
        steps={name: float(f"{steps[name]:.3g}") for name in model},
        whole=tuple(name for name in model if name in whole and name not in ratios),
    )


def plan_sketch(
    quality: str, model: Layout, participation: float, rounds: int
) -> SketchPlan | None:
    """The sketches that go down as layers. They are among those of `plan_secure`."""
    values = float_count(model)
    ratios = {name: _ratio(like.size, values, quality, rounds) for name, like in model.items()}
    followed = {name: ratio for name, ratio in ratios.items() if ratio >= c.LEAST_RATIO - 1}
    hold, spacing = rounds_held(participation), layer_spacing(quality)
    return SketchPlan(ratios=followed, hold=hold, spacing=spacing) if followed else None


def room_to_rise(size: float, largest: float) -> float:
    """A factor on the range. A learning rate that has fallen may return to its `largest`."""
    usable = 0.8 * MOST_SPREAD * 2 * PEAK * GROWTH
    return min(max(largest / size / usable, 1), MOST_RISE)


def margin_after(margin: Margin, fault: Fault | None, *, was_known: bool) -> Margin:
    """The margin after a sum that had this fault, or none."""
    if fault is None:
        return replace(margin, fine=0)
    if fault is Fault.OUT_OF_RANGE:
        return replace(margin, fine=WIDER_FINE_BITS)
    if was_known:
        return replace(margin, known=margin.known + WIDER_BITS)
    return replace(margin, first=margin.first + WIDER_FIRST_BITS)


def _ratios(
    model: Tensors, aggregation: Aggregation, rates: TensorRates, quality: Quality, rounds: int
) -> dict[str, int]:
    """The coarse tensors."""
    if aggregation is Aggregation.PRIVATE or is_tiny(model) or quality == "exact":
        return {}
    floats = {name: tensor for name, tensor in model.items() if is_float(tensor.dtype)}
    names = [name for name in split_vectors(floats)[0] if rates.of(name) is None]
    if aggregation is not Aggregation.MEAN:
        return dict.fromkeys(names, 1)
    return {name: _ratio(model[name].size, float_count(model), quality, rounds) for name in names}


def _ratio(size: int, values: int, quality: str, rounds: int) -> int:
    """For a tensor of this `size`, in a model of so many `values` and a run of so many `rounds`."""
    factor = c.QUALITY[quality]
    if size >= c.SMALL_TENSOR and values >= LARGE_MODEL:
        return max(round(factor * MOST_RATIO * share_for_length(rounds)), 1)
    return min(1 + int(factor * math.sqrt(size / c.SMALL_TENSOR)), MOST_RATIO)


def _coarse_steps(
    ratios: Mapping[str, int],
    aggregation: Aggregation,
    nodes: int,
    sizes: Mapping[str, float],
    margin: Margin,
    quality: Quality,
) -> tuple[int, dict[str, float]]:
    """The bits, and steps that give all tensors the same spread."""
    known = [sizes[name] for name in ratios if name in sizes]
    if not known:
        return MOST_BITS, dict.fromkeys(ratios, FIRST_STEP * 2**margin.first)
    noise = ROUNDING_NOISE if aggregation is Aggregation.MEAN else c.FAITHFUL_NOISE
    least_spread = math.sqrt(nodes * ROUNDING_VARIANCE / noise / min(c.QUALITY[quality], 1))
    width = 2 * PEAK * GROWTH * margin.rise
    bits = math.ceil(math.log2(width * least_spread))
    spread = 2**bits / width
    # A tensor that has never moved may begin to, and then as the others do.
    steps = {name: sizes.get(name, max(known)) / spread for name in ratios}
    return min(bits + margin.known, MOST_BITS), steps


def _least_scale(tensor: Array) -> float:
    if not is_float(tensor.dtype):
        return INTEGER_SCALE
    values = np.abs(tensor.astype(np.float64))
    return float(values.max(initial=1, where=np.isfinite(values)))
