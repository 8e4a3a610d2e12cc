"""The user's settings and the record of one run, resolved into a plan for each message."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

from m22_flwr.adaptive import Adaptive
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
from m22_flwr.planner.downlink import DownlinkPlan, Option, plan_downlink
from m22_flwr.planner.record import Record, Sample, updated
from m22_flwr.planner.uplink import (
    Aggregation,
    Situation,
    UplinkPlan,
    plan_uplink,
    travels_exactly,
)

CodecChoice: TypeAlias = Codec | Adaptive | Callable[[int, int], Codec]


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
        if isinstance(codec, Adaptive) and feedback.weight is None:
            # Said outright, since a node that falls back on another codec would turn it on.
            feedback = replace(feedback, weight=0.0)
        self.feedback = feedback
        self.situation, self.record = Situation(), Record()
        #: The last plan of `Adaptive` for the uplink.
        self.last: UplinkPlan | None = None
        #: The number of the run's last round, where the API tells.
        self.last_round: int | None = None
        self._once = Once()

    def __str__(self) -> str:
        downlink = "" if self.downlink is None else f", downlink={self.downlink!r}"
        return f"codec={self.codec!r}{downlink}"

    def uplink_setting(self, number: int, node: int) -> Adaptive | Codec:
        return _resolved("codec", self.codec, number, node)

    def uplink(self, setting: Adaptive | Codec, model: Tensors) -> UplinkPlan:
        """The plan for training. Raises `BudgetError` if `model` is too small for its budget."""
        if isinstance(setting, Adaptive):
            situation = replace(self.situation, may_fold=isinstance(self.downlink, Adaptive))
            plan = self.last = plan_uplink(setting, model, situation, self.record)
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
        is_lossless = isinstance(setting, Codec) and setting.lossless
        codec = Uncompressed() if is_lossless else Unbiased(rate=c.WHOLE_RATE)
        return UplinkPlan(codec, Policy(rates=self.rates, keeps_structure=True))

    def older_codec(self, plan: UplinkPlan) -> Codec:
        """For a node of the first release, which knows no `Unbiased`."""
        if plan.codec._is_in_first_release or (rate := plan.codec._rate) is None:
            return plan.codec
        if isinstance(self.codec, Adaptive):  # Its error is biased, and nothing feeds that back.
            faithful = round(bits_for(c.FAITHFUL_NOISE), 1)
            rate = max(rate, min(faithful, self.codec.max_rate or faithful))
        return default_codec(rate)

    def downlink_setting(self, number: int, node: int, model: Tensors) -> Adaptive | Codec:
        assert self.downlink is not None
        setting = _resolved("downlink", self.downlink, number, node)
        if isinstance(setting, Adaptive):
            return Uncompressed() if travels_exactly(setting, model) else setting
        return setting if self._fits("downlink", setting, model) else Uncompressed()

    def message(
        self, setting: Adaptive | Codec, model: Tensors, options: Sequence[Option]
    ) -> DownlinkPlan:
        """The plan for a message to a node that holds the references of these `options`."""
        record = replace(self.record, fold=self.last.fold) if self.last else self.record
        situation = replace(self.situation, last_round=self.last_round)
        return plan_downlink(setting, self.rates, model, options, situation, record)

    def learn(self, samples: Sequence[Sample], decoded: Array) -> None:
        """Take the replies to the last plan."""
        if self.last and self.last.reply_noise is not None:
            noise, fold = self.last.reply_noise, self.last.fold
            self.record = updated(self.record, samples, decoded, noise, fold)
            logger.debug("M22: round %d showed %r.", self.situation.round, self.record)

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
                "M22: your own code reads the replies, so each is kept accurate by itself. If it "
                "only takes their weighted average, codec=Adaptive(weighted_sum=True) makes them "
                "about %.0f times smaller."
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


def _resolved(keyword: str, choice: CodecChoice, number: int, node: int) -> Adaptive | Codec:
    if isinstance(choice, Adaptive | Codec):
        return choice
    if not isinstance(codec := choice(number, node), Codec):
        raise SettingsError(
            f"The {keyword} function returned {codec!r} for round {number} and node {node}. "
            "It must return a codec, such as M22Plus(rate=0.3) or Uncompressed()."
        )
    return codec
