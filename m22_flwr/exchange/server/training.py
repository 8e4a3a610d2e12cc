"""One round of training on the server: what its nodes are told, and where their replies go."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from m22_flwr.adaptive import Adaptive
from m22_flwr.arrays import Tensors
from m22_flwr.codecs import Codec
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.exchange.global_model import GlobalModel
from m22_flwr.exchange.server.replies import restored
from m22_flwr.exchange.server.replies.checks import Sinks
from m22_flwr.exchange.server.replies.summing import Sum
from m22_flwr.exchange.server.table import TRAIN, Transfer
from m22_flwr.planner.gauge import Gauge
from m22_flwr.planner.planner import Planner, UplinkPlan
from m22_flwr.planner.uplink import Aggregation, server_probe
from m22_flwr.store.spill import Spill
from m22_flwr.versions.history import History


@dataclass(kw_only=True)
class TrainingRound:
    """Plans once for each model and setting. The first plan decides where the replies go."""

    number: int | None = None
    connected: int = 0
    #: Whether the adapter can give the strategy a sum in the place of the replies.
    sums: bool = False
    #: The probe that the last round's sum has put into the server's own model.
    errors: Tensors = field(default_factory=dict)
    #: Each node's place among those that are asked.
    places: dict[int, int] = field(default_factory=dict)
    #: The first model that it sends.
    model: GlobalModel | None = None
    sinks: Sinks = field(default_factory=Sinks)
    _plans: dict[tuple[GlobalModel, str, bool], UplinkPlan] = field(default_factory=dict)

    def is_ended_by(self, number: int, nodes: Collection[int]) -> bool:
        """A program that runs one round at a time gives each the same number, and asks again."""
        return number != self.number or not self.places.keys().isdisjoint(nodes)

    def plan(
        self,
        planner: Planner,
        setting: Adaptive | Codec,
        model: GlobalModel,
        history: History | None,
    ) -> UplinkPlan:
        """It has the `history` if the node gets a rounded model."""
        if (key := (model, repr(setting), history is None)) not in self._plans:
            self._plans[key] = planner.uplink(setting, model.arrays, history)
        if self.model is None:
            self.model = model
            self.sinks = self._sinks(planner, setting, model, self._plans[key], history)
        return self._plans[key]

    def sinks_for(self, transfer: Transfer | None) -> Sinks:
        """No sum and no gauge for a late reply, an evaluation, or a reply to another model."""
        if transfer is None or transfer.kind != TRAIN:
            return Sinks()
        if transfer.round == self.number and transfer.model is self.model:
            return self.sinks
        return replace(self.sinks, total=None, gauge=None)

    def _sinks(
        self,
        planner: Planner,
        setting: Adaptive | Codec,
        model: GlobalModel,
        plan: UplinkPlan,
        history: History | None,
    ) -> Sinks:
        is_private = planner.situation.aggregation is Aggregation.PRIVATE
        is_sketched = bool(plan.noise and plan.noise.sketch_noise)
        probe = 0.0
        if (
            isinstance(setting, Adaptive)
            and plan.noise
            and history is None
            and planner.averages(setting)
        ):
            probe = server_probe(setting.quality, planner.price)
        has_sum = (self.sums or is_sketched or probe > 0) and not plan.codec.lossless
        is_large = len(self.places) * raw_bytes(model.arrays) > restored.MOST_HELD_BYTES
        is_read = not is_private and (plan.noise is not None or history is not None)
        return Sinks(
            total=Sum(model, history, probe) if has_sum else None,
            gauge=Gauge(model.arrays, self.errors) if is_read else None,
            promise=planner.promise if planner.is_promised(setting) else None,
            spill=Spill() if is_large else None,
        )
