"""The user's settings and the price of noise, resolved into a plan for each message."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from m22_flwr.adaptive import Adaptive, Quality
from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import is_float
from m22_flwr.checks import Problems, suggestion
from m22_flwr.codecs import Codec, Unbiased, Uncompressed
from m22_flwr.codecs.tensors.adapters import are_adapters
from m22_flwr.codecs.tensors.measures import TINY_BYTES, is_tiny
from m22_flwr.codecs.tensors.rules import TensorRates, matches
from m22_flwr.codecs.unbiased.quantizer import bits_for
from m22_flwr.errors import BudgetError, SettingsError
from m22_flwr.feedback import FeedbackSettings
from m22_flwr.log import Once, logger
from m22_flwr.planner import constants as c
from m22_flwr.planner import secure, sketching, uplink
from m22_flwr.planner.gauge import Reading
from m22_flwr.planner.price import Price
from m22_flwr.planner.promise import Promise
from m22_flwr.planner.uplink import Aggregation, NoisePlan, Situation
from m22_flwr.reply.policy import Policy
from m22_flwr.versions.history import History, SketchPlan

CodecChoice: TypeAlias = Codec | Adaptive | Callable[[int, int], Codec | Adaptive]


# Bits a value for a model that comes back from an evaluation, which nothing averages.
_ECHO_RATE = 4.0


@dataclass(frozen=True)
class UplinkPlan:
    """With `noise`, the codec's rate is for each value that moved, and the node may lower it."""

    codec: Codec
    policy: Policy = field(default_factory=Policy)
    noise: NoisePlan | None = None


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
        self.codec = Adaptive() if codec is None else codec
        self.downlink = Adaptive() if codec is None and downlink is None else downlink
        self._feedback = feedback
        self.quality: Quality | None = None
        self.situation, self.price, self.promise = Situation(), Price(), Promise()
        #: The number of the run's last round, where the API tells.
        self.last_round: int | None = None
        #: Whether the server sees only the sum of the replies.
        self.is_secure = False
        #: Whether nodes are SuperNodes, which start a process for each message.
        self.is_deployed = False
        # Adapters without names are known only while their B is zero.
        self._are_adapters = False
        self._once = Once()

    def __str__(self) -> str:
        downlink = "" if self.downlink is None else f", downlink={self.downlink!r}"
        return f"codec={self.codec!r}{downlink}"

    @property
    def rounds(self) -> int:
        """The run's length. Unless the API tells it, the run counts as half done, and not short."""
        number = self.situation.round
        return max(self.last_round or max(2 * number, c.SHORT_RUN), number)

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

    def averages(self, setting: Adaptive | Codec) -> bool:
        """Whether the new model is the weighted mean of the replies."""
        is_promised = self.is_promised(setting) and not self.promise.is_broken
        return is_promised or self.situation.aggregation is Aggregation.MEAN

    def leader(self, number: int, nodes: Sequence[int]) -> int:
        """The first of those with the finest `Adaptive`, so that no coarser setting spreads."""

        def coarseness(node: int) -> list[float]:
            choices = {"codec": self.codec, "downlink": self.downlink}
            settings = [
                self._resolved(k, each, number, node) for k, each in choices.items() if each
            ]
            return [c.QUALITY.get(getattr(each, "quality", ""), math.inf) for each in settings]

        return min(nodes, key=coarseness)

    def sketch(self, model: Tensors, history: History) -> SketchPlan | None:
        """How the replies to `model` may be sketched. The `history` has yet to advance to it."""
        number, node = self.situation.round, self.situation.leader
        participation = self.situation.participation
        up, down = self.uplink_setting(number, node), self.downlink_setting(number, node, model)
        if not (isinstance(up, Adaptive) and isinstance(down, Adaptive) and self.averages(up)):
            return None
        if uplink.travels_exactly(up, model) or self._feedback.weight:
            return None
        free = {name: tensor for name, tensor in model.items() if self.rates.of(name) is None}
        if self.is_secure:
            return secure.plan_sketch(up.quality, free, participation, self.rounds)
        self._are_adapters |= are_adapters(model)
        return sketching.plan_sketch(
            up.quality,
            self.price,
            free,
            participation,
            self.rounds,
            was_sketched=history.plan is not None,
            are_adapters=self._are_adapters,
            vocabularies=history.dense_vocabularies(),
        )

    def uplink(
        self, setting: Adaptive | Codec, model: Tensors, history: History | None
    ) -> UplinkPlan:
        """The plan for training. It has the `history` if the node gets a rounded model.

        Raises:
            BudgetError: If `model` is too small for its budget.
        """
        for pattern, _ in self.rates.pairs:
            if not any(matches(name, pattern) for name in model):
                text = "M22: tensor_rates has %r, which matches no tensor that is sent. %.200s"
                self._once.log(pattern, logging.WARNING, text, pattern, suggestion(pattern, model))
        policy = Policy(rates=self.rates)
        if isinstance(setting, Codec):
            return UplinkPlan(
                setting if self._fits("codec", setting, model) else Uncompressed(), policy
            )
        cap = setting.max_rate and Unbiased(rate=setting.max_rate)
        if uplink.travels_exactly(setting, model) or (cap and not self._fits("codec", cap, model)):
            return UplinkPlan(Uncompressed(), policy)

        averages = self.averages(setting) or self.situation.aggregation is Aggregation.LINEAR
        probes = uplink.probe_limits(setting.quality, are_adapters=self._are_adapters)
        noise = uplink.plan_noise(
            setting.quality,
            self.price,
            self.rounds,
            averages=averages,
            probe=_probe_size(history, probes) if history else 0.0,
            is_sketched=bool(history and history.plan and self.averages(setting)),
            are_adapters=self._are_adapters,
        )
        tolerance = uplink.tolerance(setting.quality, self.price)
        tolerance *= min(self.situation.nodes, 1 / c.TOLERANCE) if averages else 1
        policy = replace(policy, tolerance=tolerance, max_rate=setting.max_rate)
        rate = float(f"{bits_for(noise.noise):.3g}")
        logger.debug("M22: round %d: %r, from %r.", self.situation.round, noise, self.price)
        self._offer_weighted_sum(setting)
        return UplinkPlan(Unbiased(rate=rate), replace(policy, keeps_structure=True), noise)

    def other_reply(self, setting: Adaptive | Codec) -> UplinkPlan:
        """The plan for arrays in a reply to evaluation or a query, which nothing averages."""
        is_lossless = setting.lossless if isinstance(setting, Codec) else setting.quality == "exact"
        codec = Uncompressed() if is_lossless else Unbiased(rate=_ECHO_RATE)
        return UplinkPlan(codec, Policy(rates=self.rates, keeps_structure=True))

    def downlink_setting(self, number: int, node: int, model: Tensors) -> Adaptive | Codec:
        assert self.downlink is not None
        setting = self._resolved("downlink", self.downlink, number, node)
        if isinstance(setting, Adaptive):
            return Uncompressed() if uplink.travels_exactly(setting, model) else setting
        return setting if self._fits("downlink", setting, model) else Uncompressed()

    def learn(self, reading: Reading) -> None:
        """Take what a round's replies have shown."""
        self.price = self.price.after(reading)

    def check_promise(self, model: Tensors) -> None:
        """Call this with the first model of each round."""
        if not self.is_promised(self.uplink_setting(self.situation.round, self.situation.leader)):
            return
        self.promise.send(model)
        if self.promise.is_broken:
            text = (
                "M22: weighted_sum=True does not hold. The model's step is no weighted sum of the "
                "replies, as under Adam or clipping, so their noise does not cancel. They get more "
                "bits from now on. Leave weighted_sum out, to have those from the first round."
            )
            self._once.log("promise", logging.WARNING, text)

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

    def _offer_weighted_sum(self, setting: Adaptive) -> None:
        if self.situation.aggregation is not Aggregation.UNKNOWN or setting.weighted_sum:
            return
        noise = (self.price.noise(setting.quality) or 0) / self.price.gain
        if noise and (saving := bits_for(c.FAITHFUL_NOISE) / bits_for(noise)) >= 2:
            text = (
                "M22: your own code reads the replies, so each is kept accurate by itself. If the "
                "new model is just their weighted average, with no optimizer or clipping on the "
                "server, codec=Adaptive(weighted_sum=True) makes them at least %d times smaller."
            )
            self._once.log("weighted sum", logging.INFO, text, math.floor(saving))


def _probe_size(history: History, limits: tuple[float, float]) -> float:
    """As large as the last step, so that it adds no more than a round's noise does."""
    tracks = [track for track in history.tracks.values() if track.kind.is_plain and track.steps]
    steps = sum(track.model.size * track.steps[-1] ** 2 for track in tracks)
    sizes = sum(track.model.size * track.kind.size**2 for track in tracks)
    usual = math.sqrt(steps / sizes) if sizes else 0.0
    return min(usual, limits[1]) or limits[0]


def _check(problems: Problems, keyword: str, choice: object) -> None:
    is_function = callable(choice) and not isinstance(choice, type)
    if isinstance(choice, type) and issubclass(choice, Codec | Adaptive):
        problems.add(f"{keyword} must be an instance, not a class. Write {choice.__name__}().")
    elif not (choice is None or isinstance(choice, Codec | Adaptive) or is_function):
        problems.add(
            f"{keyword} must be Adaptive(), a codec such as M22Plus(rate=0.3), or a function "
            f"(round, node) -> codec, not {choice!r}."
        )
