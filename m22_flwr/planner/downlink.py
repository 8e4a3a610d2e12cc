"""The plan for one message: the cheapest way from what its node holds to a model to train on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from m22_flwr.adaptive import Adaptive
from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import float_count
from m22_flwr.codecs import Codec, M22Plus, Unbiased
from m22_flwr.codecs.payload import MAX_RATE
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.model.policy import Policy
from m22_flwr.planner import constants as c
from m22_flwr.planner.folding import rounds_held
from m22_flwr.planner.record import Record
from m22_flwr.planner.uplink import Situation, bounded, tolerance
from m22_flwr.references.coding import Codecs, Split


@dataclass(frozen=True, kw_only=True)
class Option:
    """A reference that the node holds: "copy", "base" or "nothing", and its age in rounds."""

    kind: str
    ways: Split
    age: int = 1


@dataclass(frozen=True, kw_only=True)
class DownlinkPlan:
    option: Option
    codecs: Codecs
    #: Whether the node keeps the result as its copy.
    keep: bool
    #: Whether nearly all nodes get this message, and so share one copy.
    is_shared: bool
    #: How many draws of the noise are shared out among the nodes that hold this reference.
    draws: int
    bits: float


def is_worth_an_inquiry(model: Tensors) -> bool:
    """Whether a base could save more than it costs to ask a node for one."""
    return c.WHOLE_RATE * float_count(model) / 8 > c.LEAST_BYTES


def finer_bits(settings: Adaptive, record: Record) -> float:
    """The bits to add to the downlink, after a round that has shown this `record`.

    Bits are added where undoing is seen, and where the error is so much larger than the update that
    it would hide any undoing. Each bit halves what chance hides, and at least halves the undoing.
    """
    if record.undoing is None or settings.quality == "exact":
        return record.finer_bits
    (least, most), allowed = record.undoing, c.MOST_UNDOING * c.HARM[settings.quality]
    if (excess := max(least, most / c.MOST_HIDDEN) / allowed) > 1:
        return min(record.finer_bits + math.log2(excess), c.MOST_FINER_BITS)
    if most < allowed / 4:
        return max(record.finer_bits - c.FADING_BITS, 0)
    return record.finer_bits


def plan_downlink(
    setting: Adaptive | Codec,
    rates: TensorRates,
    model: Tensors,
    options: Sequence[Option],
    situation: Situation,
    record: Record,
) -> DownlinkPlan:
    """The cheapest of the `options`. Of two that cost the same, the first."""
    plans = (_plan(setting, rates, model, option, situation, record) for option in options)
    return min(plans, key=lambda plan: plan.bits)


def _plan(
    setting: Adaptive | Codec,
    rates: TensorRates,
    model: Tensors,
    option: Option,
    situation: Situation,
    record: Record,
) -> DownlinkPlan:
    ways, is_shared = option.ways, situation.hearing >= c.MOST_NODES
    changed, whole = float_count(ways.changed), float_count(ways.whole)
    # From a base, a node needs a short form for each key of the run.
    are_renewed = record.key is not None and record.rounds >= rounds_held(situation.hearing)
    is_one_change = option.kind == "base" and not (changed or are_renewed)
    base_stays_cheap = is_one_change and _lacks_little(ways, model)
    keep = is_shared or (_nodes_return(situation) and not base_stays_cheap)
    if isinstance(setting, Adaptive):
        codecs = _chosen(setting, rates, model, option, situation, record)
    else:
        codecs = _named(setting, rates, model, option, keep=keep)

    bits = 8.0 * raw_bytes(ways.exact)
    bits += (codecs.folded._rate or 0) * float_count(ways.folded)
    bits += (codecs.stepped._rate or 0) * ways.step_values
    bits += (codecs.changed._rate or c.CHANGE_RATE * option.age) * changed
    bits += (codecs.whole._rate or 32) * whole
    if len(ways.whole) + len(ways.exact) == len(model) and option.kind != "nothing":
        bits = math.inf  # It is of no use, and the node may have lost it.
    is_noisy = not codecs.whole.lossless and whole + ways.short_values + ways.step_values > changed
    has_own_noise = is_noisy and not is_shared and option.kind != "copy"
    draws = c.MOST_DRAWS if has_own_noise else 1
    return DownlinkPlan(
        option=option, codecs=codecs, keep=keep, is_shared=is_shared, draws=draws, bits=bits
    )


def _lacks_little(ways: Split, model: Tensors) -> bool:
    """Whether what a base lacks may be sent each time, beside the change to the rest."""
    lacking = c.WHOLE_RATE * float_count(ways.whole) + 8 * raw_bytes(ways.exact)
    change = c.FOLDED_RATE * (ways.short_values + ways.step_values)
    return lacking <= max(change, c.LITTLE_SHARE * c.WHOLE_RATE * float_count(model))


def _nodes_return(situation: Situation) -> bool:
    """Whether nodes are seen to return. Until all could have had a turn, also whether they must."""
    turns_so_far = situation.hearing * situation.round
    turns_in_all = situation.hearing * (situation.last_round or 0)
    return situation.returning >= c.RETURNING or (turns_so_far <= 1 and turns_in_all >= 2)


def _chosen(
    settings: Adaptive,
    rates: TensorRates,
    model: Tensors,
    option: Option,
    situation: Situation,
    record: Record,
) -> Codecs:
    ways, cap, is_shared = option.ways, settings.max_rate, situation.hearing >= c.MOST_NODES
    values = sum(map(float_count, (ways.folded, ways.stepped, ways.changed, ways.whole)))

    # An old reference leaves a larger error. Nodes with copies of their own average theirs away.
    averaging = 1 if is_shared or option.kind == "base" else situation.nodes
    change_rate = c.CHANGE_RATE + math.log2(max(option.age / averaging, 1)) / 4
    # A bit more leaves a quarter of the noise. Below the normal rates, a copy cannot keep up.
    change_rate += math.log2(situation.care_for_length) / 2
    finer = record.finer_bits + max(-math.log2(c.HARM[settings.quality]) / 2, 0)
    short_share = ways.short_values / max(float_count(ways.folded), 1)
    folded_rate = (c.FOLDED_RATE + finer) * short_share
    # Changes inside a subspace never repair what a whole model got wrong outside it.
    error_stays = is_shared and (record.fold or 1) > 1
    whole_rate = c.LASTING_RATE if error_stays else c.WHOLE_RATE
    # Training that undoes errors turns those of a node's model into errors of its update.
    extra = finer + math.log2(1 + record.pushback / c.REPLACED_TOLERANCE) / 2
    # A long run's wider subspace has less noise, so its steps bear more, if nodes average it away.
    widening = 1 if is_shared else situation.widening_for_length
    return Codecs(
        folded=Unbiased(rate=bounded(folded_rate, float_count(ways.folded), cap)),
        changed=M22Plus(rate=bounded(change_rate + extra, values, cap)),
        whole=Unbiased(rate=bounded(whole_rate + extra, values, None)),
        stepped=Unbiased(rate=c.FOLDED_RATE / widening + finer),
        policy=Policy(
            rates=rates,
            tolerance=tolerance(settings, record) / 2,
            max_rate=cap,
            keeps_pace=averaging > 1,
        ),
    )


def _named(
    codec: Codec, rates: TensorRates, model: Tensors, option: Option, *, keep: bool
) -> Codecs:
    """The user's codec. Its rate is for each value of the model, and each round that was missed."""
    if codec.lossless:
        return Codecs(
            folded=codec, changed=codec, whole=codec, stepped=codec, policy=Policy(rates=rates)
        )
    rate = codec._rate or 0
    # The user's rate may be too low ever to repair a whole model's error.
    whole = Unbiased(rate=max(2 * c.WHOLE_RATE if keep else c.WHOLE_RATE, rate))
    if rate and (changed := float_count(option.ways.changed)):
        budget = rate * option.age * float_count(model)
        codec = codec.with_rate(min(budget / changed, MAX_RATE))
    return Codecs(
        folded=whole, changed=codec, whole=whole, stepped=whole, policy=Policy(rates=rates)
    )
