"""The plan for a round's replies: codec, rates by tensor and subspace."""

import math
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from m22_flwr.adaptive import Adaptive
from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.codecs import Codec, Unbiased, Uncompressed
from m22_flwr.codecs.tensors.measures import is_tiny
from m22_flwr.codecs.tensors.roles import split_vectors
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.codecs.unbiased.quantizer import bits_for, noise_at
from m22_flwr.model.policy import Policy, Subspace
from m22_flwr.model.subspace import folded_shape
from m22_flwr.planner import constants as c
from m22_flwr.planner.folding import LARGEST_FOLD_ALONE, Folding, alone, with_directions
from m22_flwr.planner.record import Record


class Aggregation(Enum):
    """What is known of a strategy from its code."""

    #: Its result is the weighted mean of this round's replies, as FedAvg's.
    MEAN = auto()
    #: It takes that mean, and adds something of its own, such as server momentum.
    LINEAR = auto()
    #: Noise in a reply changes its result: a median, a second moment.
    SENSITIVE = auto()
    #: It clips and adds noise for privacy, so no choice may depend on the replies.
    PRIVATE = auto()
    UNKNOWN = auto()


@dataclass(frozen=True, kw_only=True)
class Situation:
    """What is known of a round before it starts."""

    round: int = 1
    #: The number of the run's last round, where the API tells.
    last_round: int | None = None
    aggregation: Aggregation = Aggregation.UNKNOWN
    #: How many nodes are asked.
    nodes: int = 1
    #: The share of the fleet that hears a round, and of all messages that went to known nodes.
    hearing: float = 1.0
    returning: float = 0.0
    #: Whether the downlink can follow a subspace.
    may_fold: bool = False
    #: Whether it can send the model's steps, and so follow strong directions and fresh signs too.
    reads_steps: bool = False

    @property
    def care_for_length(self) -> float:
        """The factor by which a long run's replies and changes get less noise."""
        return min(math.sqrt(self._length), c.MOST_FOR_LENGTH)

    @property
    def widening_for_length(self) -> float:
        """The same for a fold, whose noise adds up in step while its signs are held."""
        return min(self._length, c.MOST_FOR_LENGTH)

    @property
    def _length(self) -> float:
        """In short runs. One of unknown length is judged as it goes."""
        return max(max(self.last_round or 0, self.round) / c.SHORT_RUN, 1)


@dataclass(frozen=True)
class UplinkPlan:
    codec: Codec
    policy: Policy = field(default_factory=Policy)
    #: The noise that a reply's quantizer is meant to add. None where nothing is measured.
    reply_noise: float | None = None
    fold: int = 1
    reason: str = ""


def plan_uplink(
    settings: Adaptive, model: Tensors, situation: Situation, record: Record
) -> UplinkPlan:
    """The plan for replies to `model`, of which only the layout counts."""
    if travels_exactly(settings, model):
        return UplinkPlan(Uncompressed(), reason="the quality is exact, or the model tiny")
    aggregation, harm = situation.aggregation, c.HARM[settings.quality]
    faithful = c.FAITHFUL_NOISE * min(harm, 1)
    if aggregation is Aggregation.PRIVATE:
        plan = _unfolded(settings, model, Record(), faithful, "the strategy is private")
        return replace(plan, reply_noise=None)

    capacity = harm * _capacity(record.moving or float_count(model), record.concentration)
    most_noise = harm * c.MOST_PUSHBACK / record.pushback if record.pushback else math.inf
    training_noise = min(max(record.training_noise, c.LEAST_TRAINING_NOISE), 1)
    allowed = min(capacity * training_noise / situation.care_for_length, most_noise)
    gain = record.noise_gain
    if record.noise is not None and record.reply_noise and record.fold == 1:
        gain = max(gain, record.noise / record.reply_noise)

    is_mean = aggregation is Aggregation.MEAN or settings.weighted_sum
    if not (is_mean or aggregation is Aggregation.LINEAR):
        noise = min(faithful, allowed / gain)
        return _unfolded(settings, model, record, noise, "the strategy may act on single replies")

    folding = None
    if is_mean and situation.may_fold:
        capacity /= situation.widening_for_length
        # Outside a subspace a large model costs over twice as much, so one fold short is enough.
        if _is_large(model) and capacity + 1 >= c.LEAST_FOLD - 1:
            capacity = max(capacity, c.LEAST_FOLD - 1)
        has_weights = aggregation is Aggregation.MEAN and situation.nodes <= c.MOST_DIRECTED_NODES
        if situation.reads_steps and has_weights and settings.max_rate is None:
            folding = with_directions(capacity, most_noise, situation.hearing, record)
        else:
            folding = alone(min(capacity, most_noise), situation.hearing, situation.round, record)
    if folding and (folded := _folded(settings, model, record, folding)):
        return _with_small_weights(folded, model)
    last = record.reply_noise if record.fold == 1 and record.reply_noise else harm
    noise = min(allowed / gain, c.NOISE_GROWTH * last)
    reason = f"the aggregate bears a noise of {allowed:.2g}, and gets {gain:.2g} of a reply's"
    plan = _unfolded(settings, model, record, noise, reason)
    averaging = min(record.nodes or situation.nodes, situation.nodes, c.MOST_DRAWS)
    policy = replace(plan.policy, tolerance=tolerance(settings, record) * max(averaging, 1))
    return _with_small_weights(replace(plan, policy=policy), model)


def _capacity(moving: float, concentration: float | None) -> float:
    """The noise that an aggregate of so many values bears, over training's own."""
    by_size = min(math.sqrt(moving / c.VALUES_FOR_EQUAL_NOISE), c.MOST_NOISE)
    if concentration is None:
        return by_size
    return min(by_size, c.WHITE_NOISE + max(concentration - 1, 0) ** 2)


def _is_large(model: Tensors) -> bool:
    return float_count(model) > c.MOST_NOISE * c.VALUES_FOR_EQUAL_NOISE


def travels_exactly(settings: Adaptive, model: Tensors) -> bool:
    if settings.quality == "exact":
        return True
    widest = max((8 * t.itemsize for t in model.values() if is_float(t.dtype)), default=0)
    return is_tiny(model) and widest <= (settings.max_rate or widest)


def tolerance(settings: Adaptive, record: Record) -> float:
    """A round may replace a tensor, until two have shown that the nodes do not pull apart."""
    is_nudged = record.rounds >= 2 and record.noise_gain <= c.FAR_OUT
    usual = c.NUDGED_TOLERANCE if is_nudged else c.REPLACED_TOLERANCE
    return usual * min(c.HARM[settings.quality], 1)


def bounded(rate: float, values: int, max_rate: float | None) -> float:
    """`rate`, but no less than is worth an exchange, and no more than the user allows."""
    least = min(8 * c.LEAST_BYTES / max(values, 1), 32)
    return min(float(f"{max(rate, least):.3g}"), float(max_rate or math.inf))


def _unfolded(
    settings: Adaptive, model: Tensors, record: Record, noise: float, reason: str
) -> UplinkPlan:
    values = float_count(model)
    moving_share = min((record.moving or values) / values, 1)
    rate = bounded(bits_for(noise) * moving_share, values, settings.max_rate)
    policy = Policy(
        tolerance=tolerance(settings, record), max_rate=settings.max_rate, keeps_structure=True
    )
    return UplinkPlan(Unbiased(rate=rate), policy, noise_at(rate / moving_share), 1, reason)


def _folded(
    settings: Adaptive, model: Tensors, record: Record, folding: Folding
) -> UplinkPlan | None:
    """None if the tensors that are too small to fold would take most of the bits."""
    values, fold = float_count(model), folding.fold
    large = [name for name, t in model.items() if is_float(t.dtype) and t.size >= c.SMALL_TENSOR]
    small = values - sum(model[name].size for name in large)
    moving = max((record.moving or values) - small, 0)
    if small >= moving / c.LEAST_FOLD:
        return None
    care = min(c.HARM[settings.quality], 1)
    noise = care * min(c.FOLDED_NOISE / record.noise_gain, c.NOISE_GROWTH)
    # A few words have most of such an update, and matter most. Across rows, all share their noise.
    across = [
        n for n in large if n in folding.dense and len(model[n]) ** 2 >= c.TALL * model[n].size
    ]
    # To meet a cap, a narrower subspace adds less noise than a coarser quantizer.
    while True:
        short = sum(math.prod(folded_shape(model[n].shape, fold, n in across)) for n in large)
        rate = bits_for(noise) * (small + moving * short / (values - small)) / values
        if rate <= (settings.max_rate or rate) or fold == LARGEST_FOLD_ALONE:
            break
        fold *= 2
    policy = Policy(
        tolerance=care * c.NUDGED_TOLERANCE,
        max_rate=settings.max_rate,
        keeps_structure=True,
        subspace=Subspace(
            key=folding.key,
            folds=dict.fromkeys(large, fold),
            has_directions=folding.has_directions,
            across=across,
        ),
    )
    reason = f"all nodes fold {fold} values into one, under the signs of key {folding.key}"
    codec = Unbiased(rate=bounded(rate, values, settings.max_rate))
    return UplinkPlan(codec, policy, noise, fold, reason)


def _with_small_weights(plan: UplinkPlan, model: Tensors) -> UplinkPlan:
    """A rate of their own for a large model's few small weights, such as its head.

    They may add a tenth to the payload, and nothing beyond the user's cap.
    """
    own_rate = plan.codec._rate or 0
    weights = split_vectors({name: t for name, t in model.items() if is_float(t.dtype)})[0]
    small = {name: t.size for name, t in weights.items() if t.size < c.SMALL_TENSOR}
    spare_rate = min(own_rate / 10, (plan.policy.max_rate or math.inf) - own_rate)
    rate = min(spare_rate * float_count(model) / max(sum(small.values()), 1), c.WHOLE_RATE)
    if not _is_large(model) or rate < max(c.CHANGE_RATE, 2 * own_rate):
        return plan
    rates = TensorRates(tuple((name, math.floor(10 * rate) / 10) for name in small))
    return replace(plan, policy=replace(plan.policy, rates=rates))
