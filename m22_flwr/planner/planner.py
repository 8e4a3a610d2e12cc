"""The user's settings and the record of one run, resolved into a plan for each message."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

from m22_flwr.adaptive import QUALITIES, Adaptive, Quality
from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.checks import Problems, suggestion
from m22_flwr.codecs import Codec, M22Plus, Unbiased, Uncompressed
from m22_flwr.codecs.tensors.measures import TINY_BYTES, is_tiny
from m22_flwr.codecs.tensors.rules import TensorRates, matches
from m22_flwr.codecs.unbiased.quantizer import bits_for
from m22_flwr.errors import BudgetError, SettingsError
from m22_flwr.feedback import FeedbackSettings
from m22_flwr.log import Once, logger
from m22_flwr.model.policy import Policy
from m22_flwr.planner import constants as c
from m22_flwr.planner.downlink import DownlinkPlan, Option, finer_bits, plan_downlink
from m22_flwr.planner.promise import Promise
from m22_flwr.planner.record import Record, Sample, updated
from m22_flwr.planner.uplink import (
    Aggregation,
    Situation,
    UplinkPlan,
    plan_uplink,
    travels_exactly,
)

CodecChoice: TypeAlias = Codec | Adaptive | Callable[[int, int], Codec | Adaptive]


def default_codec(rate: float = 0.3) -> Codec:
    """The codec of a user who names at most a rate."""
    return M22Plus(rate=rate)


class Planner:
    """Set `situation` before each phase of a round, ask for plans, and `learn` from the replies."""

    def __init__(
        self,
        codec: CodecChoice | None,
        downlink: CodecChoice | None,
        feedback: FeedbackSettings,
        tensor_rates: object,
    ) -> None:
        with Problems("M22") as problems:
            feedback.check(problems)
            _check(problems, "codec", codec)
            _check(problems, "downlink", downlink)
            self.rates = TensorRates.parse(tensor_rates, problems)
        self.codec = default_codec() if codec is None else codec
        self.downlink = downlink
        self._feedback = feedback
        self.quality: Quality | None = None
        self.situation, self.record = Situation(), Record()
        #: The last plan of `Adaptive` for the uplink.
        self.last: UplinkPlan | None = None
        #: The number of the run's last round, where the API tells.
        self.last_round: int | None = None
        self._once, self._promise = Once(), Promise()
        #: The settings of the last plans.
        self._up = self._down = Adaptive()
        self._harmful_rounds = 0

    def __str__(self) -> str:
        downlink = "" if self.downlink is None else f", downlink={self.downlink!r}"
        return f"codec={self.codec!r}{downlink}"

    def override(self, quality: Quality | None) -> None:
        """Put `quality` in the place of that of each `Adaptive`. "exact" replaces any codec."""
        self.quality = quality
        if quality is None:
            return
        are_fixed = all(isinstance(each, Codec | None) for each in (self.codec, self.downlink))
        if are_fixed and quality != "exact":
            text = "M22: the quality %r changes nothing, as neither direction is Adaptive()."
            self._once.log("quality", logging.WARNING, text, quality)
        else:
            self._once.log("quality", logging.INFO, "M22: the quality is set to %r.", quality)

    def feedback(self, setting: Adaptive | Codec) -> FeedbackSettings:
        """`Adaptive` says that it has none, or a node that falls back on another codec would."""
        is_off = isinstance(setting, Adaptive) and self._feedback.weight is None
        return replace(self._feedback, weight=0.0) if is_off else self._feedback

    def is_promised(self, setting: Adaptive | Codec) -> bool:
        """Whether only the user's word says that the replies are summed."""
        is_unknown = self.situation.aggregation is Aggregation.UNKNOWN
        return isinstance(setting, Adaptive) and setting.weighted_sum and is_unknown

    def uplink_setting(self, number: int, node: int) -> Adaptive | Codec:
        return self._resolved("codec", self.codec, number, node)

    def uplink(self, setting: Adaptive | Codec, model: Tensors, node: int) -> UplinkPlan:
        """The plan for training. Raises `BudgetError` if `model` is too small for its budget."""
        if isinstance(setting, Adaptive):
            down = self.downlink and self.downlink_setting(self.situation.round, node, model)
            situation = replace(
                self.situation,
                last_round=self.last_round,
                may_fold=isinstance(down, Adaptive),
                reads_steps=self.situation.reads_steps
                and isinstance(down, Adaptive)
                and down.max_rate is None,
            )
            is_broken = self.is_promised(setting) and self._promise.is_broken
            self._up = replace(setting, weighted_sum=False) if is_broken else setting
            plan = self.last = plan_uplink(self._up, model, situation, self.record)
            self._warn_of_cap(model, situation, plan)
            logger.debug("M22: round %d: %r, as %s.", situation.round, plan.codec, plan.reason)
            self._offer_weighted_sum(setting, model, plan)
        else:
            plan = UplinkPlan(setting)
        if not self._fits("codec", plan.codec, model):
            plan = UplinkPlan(Uncompressed())
        for pattern, _ in self.rates.pairs:
            if not any(matches(name, pattern) for name in model):
                text = "M22: tensor_rates has %r, which matches no tensor that is sent. %.200s"
                self._once.log(pattern, logging.WARNING, text, pattern, suggestion(pattern, model))
        rates = TensorRates(self.rates.pairs + plan.policy.rates.pairs)
        return replace(plan, policy=replace(plan.policy, rates=rates))

    def other_reply(self, setting: Adaptive | Codec) -> UplinkPlan:
        """The plan for arrays in a reply to evaluation or a query, which nothing averages."""
        is_lossless = setting.lossless if isinstance(setting, Codec) else setting.quality == "exact"
        codec = Uncompressed() if is_lossless else Unbiased(rate=c.WHOLE_RATE)
        return UplinkPlan(codec, Policy(rates=self.rates, keeps_structure=True))

    def older_codec(self, setting: Adaptive | Codec, plan: UplinkPlan) -> Codec:
        """For a node of the first release, which knows no `Unbiased`."""
        if plan.codec._is_in_first_release or (rate := plan.codec._rate) is None:
            return plan.codec
        if isinstance(setting, Adaptive):  # Its error is biased, and nothing feeds that back.
            faithful = round(bits_for(c.FAITHFUL_NOISE), 1)
            rate = max(rate, min(faithful, setting.max_rate or faithful))
        return default_codec(rate)

    def downlink_setting(self, number: int, node: int, model: Tensors) -> Adaptive | Codec:
        assert self.downlink is not None
        setting = self._resolved("downlink", self.downlink, number, node)
        if isinstance(setting, Adaptive):
            return Uncompressed() if travels_exactly(setting, model) else setting
        return setting if self._fits("downlink", setting, model) else Uncompressed()

    def message(
        self, setting: Adaptive | Codec, model: Tensors, options: Sequence[Option]
    ) -> DownlinkPlan:
        """The plan for a message to a node that holds the references of these `options`."""
        record = replace(self.record, fold=self.last.fold) if self.last else self.record
        situation = replace(self.situation, last_round=self.last_round)
        self._down = setting if isinstance(setting, Adaptive) else self._down
        return plan_downlink(setting, self.rates, model, options, situation, record)

    def learn(
        self,
        samples: Sequence[Sample],
        decoded: Array,
        strong_energy: float = 0.0,
        *,
        are_all: bool,
    ) -> None:
        """Take the replies to the last plan. `are_all` if the next model comes of these alone."""
        self._promise.receive([each.glimpse for each in samples] if are_all else ())
        if (record := self.record_after(samples, decoded, strong_energy)) is not self.record:
            self.record = record
            logger.debug("M22: round %d showed %r.", self.situation.round, record)
            self._warn_of_harm()

    def record_after(
        self, samples: Sequence[Sample], decoded: Array, strong_energy: float
    ) -> Record:
        """What the record will be, once these replies to the last plan are learnt."""
        if self.last is None or self.last.reply_noise is None:
            return self.record
        record = updated(
            self.record,
            samples,
            decoded,
            self.last.reply_noise,
            self.last.fold,
            subspace=self.last.policy.subspace,
            strong_energy=strong_energy,
        )
        return replace(record, finer_bits=finer_bits(self._down, record))

    def check_promise(self, setting: Adaptive | Codec, model: Tensors) -> None:
        """Call this with the first model of each round."""
        if not self.is_promised(setting):
            return
        self._promise.send(model)
        if self._promise.is_broken:
            text = (
                "M22: weighted_sum=True does not hold. The model's step is no weighted sum of the "
                "replies, as under Adam or clipping, so their noise does not cancel. They get more "
                "bits from now on. Leave weighted_sum out, to have those from the first round."
            )
            self._once.log("promise", logging.WARNING, text)

    def _warn_of_cap(self, model: Tensors, situation: Situation, plan: UplinkPlan) -> None:
        """A cap is the user's choice, unless the update is seen to need what it withholds."""
        is_white = (self.record.concentration or math.inf) < c.WHITE
        if is_white and self._up.max_rate is not None:
            free = plan_uplink(replace(self._up, max_rate=None), model, situation, self.record)
            if (needed := free.codec._rate or 0) > 2 * (plan.codec._rate or needed):
                text = (
                    "M22: the uplink harms training. Updates are as white as noise, as under "
                    "differential privacy, and need %.2g bits a value. Raise max_rate, or set "
                    'quality="normal" without it.'
                )
                self._once.log("cap", logging.WARNING, text, needed)

    def _warn_of_harm(self) -> None:
        for node in self.record.outliers:
            text = (
                "M22: node %d sent an update over %g times as long as the median's in round %d. "
                "The strategy gets it as it is, but no rate is chosen from it."
            )
            self._once.log("outlier", logging.WARNING, text, node, c.FAR_OUT, self.situation.round)
        if self.record.undoing is None:
            return
        share = self.record.undoing[0]
        is_harmful = share > c.MOST_UNDOING * c.HARM.get(self._down.quality, 1)
        self._harmful_rounds = self._harmful_rounds + 1 if is_harmful else 0
        if self._harmful_rounds >= c.PATIENCE:
            text = (
                "M22: the downlink harms training, though its rate has risen for %d rounds. Nodes "
                "spend %.0f%% of their update on undoing the error of their model. Set "
                'downlink=Adaptive(quality="%s"), with no max_rate.'
            )
            better = QUALITIES[max(QUALITIES.index(self._down.quality) - 1, 0)]
            self._once.log(
                "undoing", logging.WARNING, text, c.PATIENCE, 100 * min(share, 1), better
            )

    def _resolved(
        self, keyword: str, choice: CodecChoice, number: int, node: int
    ) -> Adaptive | Codec:
        setting = choice if isinstance(choice, Adaptive | Codec) else choice(number, node)
        if not isinstance(setting, Adaptive | Codec):
            raise SettingsError(
                f"The {keyword} function returned {setting!r} for round {number} and node {node}. "
                "It must return Adaptive() or a codec, such as M22Plus(rate=0.3)."
            )
        if self.quality == "exact":
            return Adaptive(quality="exact")
        if isinstance(setting, Codec) or self.quality is None:
            return setting
        return replace(setting, quality=self.quality)

    def _fits(self, keyword: str, codec: Codec, model: Tensors) -> bool:
        floats = {name: t for name, t in model.items() if is_float(t.dtype)}
        try:
            codec.check(floats)
        except BudgetError:
            if not is_tiny(floats):
                raise
            text = "M22: %s=%r is too little for a model of under %d kB, which travels exactly."
            self._once.log(keyword, logging.INFO, text, keyword, codec, TINY_BYTES // 1000)
            return False
        return True

    def _offer_weighted_sum(self, setting: Adaptive, model: Tensors, plan: UplinkPlan) -> None:
        if self.situation.aggregation is not Aggregation.UNKNOWN or not float_count(model):
            return
        coarse = plan_uplink(replace(setting, weighted_sum=True), model, self.situation, Record())
        saving = (plan.codec._rate or 1) / (coarse.codec._rate or 1)
        if saving >= 2 and not setting.weighted_sum:
            text = (
                "M22: your own code reads the replies, so each is kept accurate by itself. If the "
                "new model is just their weighted average, with no optimizer or clipping on the "
                "server, codec=Adaptive(weighted_sum=True) makes them about %.0f times smaller."
            )
            self._once.log("weighted sum", logging.INFO, text, saving)


def _check(problems: Problems, keyword: str, choice: object) -> None:
    is_function = callable(choice) and not isinstance(choice, type)
    if isinstance(choice, type) and issubclass(choice, Codec | Adaptive):
        problems.add(f"{keyword} must be an instance, not a class. Write {choice.__name__}().")
    elif not (choice is None or isinstance(choice, Codec | Adaptive) or is_function):
        problems.add(
            f"{keyword} must be Adaptive(), a codec such as M22Plus(rate=0.3), or a function "
            f"(round, node) -> codec, not {choice!r}."
        )
