"""One round of training on the server: what its nodes are told, and where their replies go."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from m22_flwr.adaptive import Adaptive
from m22_flwr.codecs import Codec
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.exchange.global_model import GlobalModel
from m22_flwr.exchange.server.replies import restored
from m22_flwr.exchange.server.replies.checks import Sinks
from m22_flwr.exchange.server.replies.gauge import Gauge
from m22_flwr.exchange.server.replies.summing import Sum
from m22_flwr.exchange.server.table import TRAIN, Transfer
from m22_flwr.planner.planner import Planner
from m22_flwr.planner.projections import measured_names
from m22_flwr.planner.promise import glimpsed_names
from m22_flwr.planner.uplink import UplinkPlan
from m22_flwr.store.scratch import Scratch


@dataclass(kw_only=True)
class TrainingRound:
    """Plans once for each model and setting. The first plan decides where the replies go."""

    number: int | None = None
    connected: int = 0
    #: Whether the adapter can give the strategy a sum in the place of the replies.
    sums: bool = False
    #: For replies that would take too much memory.
    scratch: Scratch | None = None
    #: Each node's place among those that are asked.
    places: dict[int, int] = field(default_factory=dict)
    sinks: Sinks = field(default_factory=Sinks)
    _plans: dict[tuple[str, str], UplinkPlan] = field(default_factory=dict)

    def is_ended_by(self, number: int, nodes: Collection[int]) -> bool:
        """A program that runs one round at a time gives each the same number, and asks again."""
        return number != self.number or not self.places.keys().isdisjoint(nodes)

    def plan(self, planner: Planner, setting: Adaptive | Codec, transfer: Transfer) -> UplinkPlan:
        model, is_first = transfer.model, not self._plans
        if is_first:
            planner.check_promise(setting, model.arrays)
        if (key := (model.identity, repr(setting))) not in self._plans:
            self._plans[key] = planner.uplink(setting, model.arrays, transfer.node)
        if is_first:
            self.sinks = self._sinks(model, self._plans[key], planner.is_promised(setting))
        if any(identity != model.identity for identity, _ in self._plans):
            self.note_unmeasured()
        return self._plans[key]

    def sinks_for(self, transfer: Transfer | None) -> Sinks:
        """None for a late reply or an evaluation, and no sum for a reply to another model."""
        if transfer is None or (transfer.kind, transfer.round) != (TRAIN, self.number):
            return Sinks()
        if self.sinks.total and self.sinks.total.sent.identity != transfer.model.identity:
            return replace(self.sinks, total=None)
        return self.sinks

    def note_unmeasured(self) -> None:
        """The next model will come of more than the measurements tell."""
        if self.sinks.gauge:
            self.sinks.gauge.has_seen_all = False

    def measurements(self) -> Gauge | None:
        """Those of the replies so far, if any are taken."""
        gauge, total = self.sinks.gauge, self.sinks.total
        return gauge.with_sum(total.folded_updates()) if gauge and total else gauge

    def _sinks(self, model: GlobalModel, plan: UplinkPlan, is_promised: bool) -> Sinks:
        is_large = len(self.places) * raw_bytes(model.arrays) > restored.MOST_HELD_BYTES
        glimpsed = glimpsed_names(model.arrays) if is_promised else []
        gauge = Gauge(measured_names(model.arrays, plan.policy.subspace), glimpsed)
        return Sinks(
            total=Sum(model) if self.sums and not plan.codec.lossless else None,
            gauge=None if plan.reply_noise is None else gauge,
            scratch=self.scratch if is_large else None,
        )
