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
    """Plans once for each model and setting. The leader's plan decides where the replies go."""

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
    #: Whether the leader's plan is one of `Adaptive`.
    _is_planned: bool = False

    def is_ended_by(self, number: int, nodes: Collection[int]) -> bool:
        """A program that runs one round at a time gives each the same number, and asks again."""
        return number != self.number or not self.places.keys().isdisjoint(nodes)

    def plan(self, planner: Planner, transfer: Transfer, history: History) -> UplinkPlan:
        """The plan for a transfer's node."""
        if self.model is None:
            leader = replace(transfer, node=planner.situation.leader)
            setting, plan, followed = self._plan(planner, leader, history)
            self.model, self._is_planned = transfer.model, plan.noise is not None
            self.sinks = self._sinks(planner, setting, transfer.model, plan, followed)
        return self._plan(planner, transfer, history)[1]

    def sinks_for(self, transfer: Transfer | None) -> Sinks:
        """No sum and no gauge for a late reply, an evaluation, or a reply to another model."""
        if transfer is None or transfer.kind != TRAIN:
            return Sinks()
        if transfer.round != self.number or transfer.model is not self.model:
            return replace(self.sinks, total=None, gauge=None)
        # Beside replies of `Adaptive`, those of a fixed codec would distort what is measured.
        is_apart = self._is_planned and transfer.instructions and not transfer.instructions.noise
        return replace(self.sinks, gauge=None) if is_apart else self.sinks

    def _plan(
        self, planner: Planner, transfer: Transfer, history: History
    ) -> tuple[Adaptive | Codec, UplinkPlan, History | None]:
        """A node's setting and plan, and the `history` if it gets a rounded model."""
        number, node, model = transfer.round, transfer.node, transfer.model
        setting = planner.uplink_setting(number, node)
        down = planner.downlink and planner.downlink_setting(number, node, model.arrays)
        followed = history if isinstance(down, Adaptive) else None
        if (key := (model, repr(setting), followed is None)) not in self._plans:
            self._plans[key] = planner.uplink(setting, model.arrays, followed)
        return setting, self._plans[key], followed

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
