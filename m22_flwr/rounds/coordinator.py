"""From a strategy's messages to what is sent, and to a second try where a node needs one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from m22_flwr.adaptive import Adaptive
from m22_flwr.adaptive.chooser import CHANGE_RATE, Aggregation, Chooser
from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.noise import derived_seed
from m22_flwr.checks import Problems
from m22_flwr.codecs import Unbiased
from m22_flwr.codecs.tensors.extremes import first_diverged
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.downlink.broadcaster import Broadcaster, Delivery
from m22_flwr.downlink.payloads import Method
from m22_flwr.feedback import FeedbackSettings
from m22_flwr.global_model import GlobalModel
from m22_flwr.log import logger
from m22_flwr.rounds.choices import CodecChoice, Direction, check_choice
from m22_flwr.uplink.instructions import Instructions, default_codec
from m22_flwr.uplink.receiver import Receiver
from m22_flwr.uplink.screening import Invitation


@dataclass(kw_only=True, eq=False)
class Parcel:
    """One message. An adapter gives the first five fields, and sends what the others then say."""

    round: int
    node: int
    model: GlobalModel
    #: The bytes of the model's arrays, and of any others, as Flower serialises them.
    model_bytes: int
    other_bytes: int = 0
    #: For training: the node's instructions, unless there is no model to take an update of.
    settings: str | None = None
    #: What goes in the model's place. With None, the model goes as it is.
    delivery: Delivery | None = None
    invitation: Invitation | None = None
    tries: int = 0


class Coordinator:
    """Both directions of one run. Adapters `dispatch`, `settle` each answer, and collect."""

    def __init__(
        self,
        codec: CodecChoice | None,
        downlink: CodecChoice | None,
        feedback: FeedbackSettings,
        tensor_rates: object,
    ) -> None:
        with Problems("M22") as problems:
            feedback.check(problems)
            check_choice(problems, "codec", codec)
            check_choice(problems, "downlink", downlink)
            rates = TensorRates.parse(tensor_rates, problems)
        self.uplink = Direction("codec", default_codec() if codec is None else codec, rates)
        self.downlink = None if downlink is None else Direction("downlink", downlink, rates)
        self._feedback = feedback
        self._chooser, self._broadcaster = Chooser(), Broadcaster()
        self.receiver = Receiver(self._observe)
        self._round: int | None = None
        self._asked = 0

    def dispatch(
        self,
        parcels: Sequence[Parcel],
        connected: int,
        *,
        train: bool,
        aggregation: Aggregation,
        max_norm: float | None,
    ) -> None:
        """Fill in the parcels of one phase. `max_norm` is that of the nodes' own clipping."""
        filled = [parcel for parcel in parcels if parcel.model.arrays]
        is_chained = bool(filled) and self._serve(filled, connected)
        if train and parcels:
            self._instruct(parcels, connected, aggregation, max_norm, is_chained=is_chained)
        ledger = self.receiver.ledger
        for parcel in parcels:
            self._bill(parcel)
            ledger._note_plain_downlink(parcel.model_bytes + parcel.other_bytes)
        if self.downlink and parcels and not train:
            logger.info("M22: up to the evaluation of round %d: %s", parcels[0].round, ledger)
        for direction in filter(None, (self.uplink, self.downlink)):
            direction.forget()

    def settle(self, parcel: Parcel, *, kept: bool | None, error: str | None) -> bool:
        """Take a node's answer to a parcel, and say whether the parcel must be sent again.

        `kept` is the node's word on its copy, which only a node that built the model gives.
        """
        if (delivery := parcel.delivery) is None:
            return False
        if kept is not None:
            self._broadcaster.confirm(parcel.node, delivery, kept=kept)
        if kept is not None or not self._broadcaster.needs_another_try(parcel.node, error):
            return False
        parcel.delivery = self._broadcaster.another_try(parcel.node, delivery, error, parcel.tries)
        self._bill(parcel)
        return True

    def has_read(self, node: int) -> bool:
        """Whether the node is known to read a compressed model."""
        return node in self._broadcaster.readers

    def may_adopt(self, number: int, aggregate: Tensors, previous: Tensors) -> bool:
        """Whether a new global model may replace the old: finite replies can still sum to NaN."""
        excused = self.receiver.non_finite
        name = first_diverged({n: t for n, t in aggregate.items() if n not in excused}, previous)
        if name is not None:
            logger.warning(
                "M22: the strategy's result for round %d holds NaN or infinity in tensor %r. Check "
                "the weights and metrics that the nodes report. The model stays as it was.",
                number,
                name,
            )
        return name is None

    def _serve(self, parcels: Sequence[Parcel], connected: int) -> bool:
        """Choose each parcel's delivery, and say whether nodes follow one chain of changes."""
        if self.downlink is None:
            return False
        broadcaster, number, setting = self._broadcaster, parcels[0].round, self.downlink.setting
        for node in self.receiver.up_to_date:
            broadcaster.welcome(node)
        self.receiver.up_to_date.clear()
        models = {parcel.model for parcel in parcels}
        broadcaster.note_audience(number, len(parcels), connected, len(models))
        adapted = (
            {m: self._chooser.downlink(setting, m) for m in models}
            if isinstance(setting, Adaptive)
            else {}
        )
        wanted = []
        for parcel in parcels:
            choice = self.downlink.choose(
                number, parcel.node, parcel.model, adapted.get(parcel.model)
            )
            rate = CHANGE_RATE if choice.policy.subspace else getattr(choice.codec, "rate", None)
            method = Method(
                codec=choice.codec, policy=choice.policy, chained=broadcaster.chains(number, rate)
            )
            wanted.append((parcel.node, parcel.model, method))
        for parcel, delivery in zip(parcels, broadcaster.serve(wanted), strict=True):
            parcel.delivery = delivery
        return all(method.chained for _, _, method in wanted)

    def _instruct(
        self,
        parcels: Sequence[Parcel],
        connected: int,
        aggregation: Aggregation,
        max_norm: float | None,
        *,
        is_chained: bool,
    ) -> None:
        number, setting = parcels[0].round, self.uplink.setting
        if number != self._round:
            self._round, self._asked = number, 0
            self.receiver.open(number)
            if isinstance(setting, Adaptive):
                self._chooser.open(parcels[0].model)
        adapted = {}
        if isinstance(setting, Adaptive):
            may_fold = is_chained and isinstance(self.downlink and self.downlink.setting, Adaptive)
            for model in {parcel.model for parcel in parcels}:
                adapted[model] = self._chooser.uplink(
                    setting, model, aggregation, nodes=len(parcels), may_fold=may_fold
                )
        feedback = self._feedback.for_fleet(sampled=len(parcels), connected=connected)
        for parcel in parcels:
            model, self._asked = parcel.model, self._asked + 1
            choice = self.uplink.choose(number, parcel.node, model, adapted.get(model))
            codec = choice.codec
            if isinstance(codec, Unbiased):
                # By the node's place and not its id, which Flower draws anew for each run.
                codec = replace(
                    codec, seed=derived_seed(codec.seed, number, self._asked, model.checksum)
                )
            told = Instructions(round=number, codec=codec, feedback=feedback, policy=choice.policy)
            parcel.settings = told.to_text(model.arrays) if model.arrays else None
            parcel.invitation = Invitation(
                round=number,
                node=parcel.node,
                model=model,
                codec=codec,
                older_codec=told.older_codec,
                rates=choice.policy.rates,
                max_norm=max_norm,
            )
            self.receiver.expect(parcel.invitation)

    def _bill(self, parcel: Parcel) -> None:
        delivery, parcel.tries = parcel.delivery, parcel.tries + 1
        size = parcel.other_bytes + (len(delivery.blob) if delivery else parcel.model_bytes)
        if parcel.invitation:
            parcel.invitation.tries.append((delivery.kind if delivery else "plain", size))
        else:
            self.receiver.ledger._bill_evaluation(size)

    def _observe(self, model: Tensors, sent: Tensors, noise: float) -> None:
        if self._chooser.observer:
            self._chooser.observer.add(model, sent, noise)
