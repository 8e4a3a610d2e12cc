"""The server's side of secure aggregation, as a workflow around Flower's own."""

import copy
import math
from collections.abc import Set
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from flwr.app import Context
from flwr.common import FitIns, Parameters, Scalar
from flwr.server import ClientManager, LegacyContext
from flwr.server.client_proxy import ClientProxy
from flwr.server.workflow import SecAggPlusWorkflow
from flwr.serverapp import Grid

from m22_flwr.adaptive import Adaptive
from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import is_float, is_number
from m22_flwr.errors import SettingsError
from m22_flwr.exchange.global_model import GlobalModel
from m22_flwr.exchange.secure.words import Mean, Words
from m22_flwr.exchange.server.table import TRAIN
from m22_flwr.flower import wire
from m22_flwr.flower.secure import protocol
from m22_flwr.flower.secure.stages import Stages
from m22_flwr.flower.server import introspection, link
from m22_flwr.flower.server.proxies import tensors_of
from m22_flwr.flower.server.strategy import FitResult, M22Strategy
from m22_flwr.log import logger
from m22_flwr.planner.secure import (
    ROUNDING_VARIANCE,
    Fault,
    Margin,
    margin_after,
    plan_secure,
    room_to_rise,
)
from m22_flwr.planner.uplink import Aggregation, Situation
from m22_flwr.store import npy


class M22SecAggWorkflow:
    """Flower's secure aggregation with both directions compressed, as a `fit_workflow`.

    The strategy must be an `M22Strategy` with `codec=Adaptive()`, and each node needs
    `m22_secagg_mod`. A node trains once in a round, and one sum is unmasked. If that has wrapped
    around too far to be read, the round is dropped. docs/privacy.md says what the server sees.

    Args:
        workflow: A `SecAggPlusWorkflow` or `SecAggWorkflow`. Its shares, threshold and timeout
            hold, and M22 sets its three ranges. Its `max_weight` is the guess of a node's
            `num_examples`, until one has replied.

    Raises:
        SettingsError: If `workflow` is neither. In a round, if the strategy or a node's mod does
            not fit.

    Examples:
        >>> from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
        >>> from m22_flwr import M22SecAggWorkflow
        >>> secure = SecAggPlusWorkflow(num_shares=5, reconstruction_threshold=3)
        >>> workflow = DefaultWorkflow(fit_workflow=M22SecAggWorkflow(secure))
    """

    def __init__(self, workflow: SecAggPlusWorkflow) -> None:
        if not isinstance(workflow, SecAggPlusWorkflow):
            raise SettingsError(
                "M22SecAggWorkflow wraps an instance of SecAggPlusWorkflow or SecAggWorkflow, not "
                f"{workflow!r}."
            )
        self._known = _Known(first_weight=workflow.max_weight)
        self._workflow = copy.copy(workflow)
        self._workflow.quantization_range = protocol.QUANTIZATION_RANGE
        self._workflow.clipping_range = protocol.CLIPPING_RANGE
        self._workflow.modulus_range = protocol.MODULUS_RANGE
        self._workflow.max_weight = protocol.MAX_WEIGHT

    def __call__(self, grid: Grid, context: Context) -> None:
        """One round of Flower's protocol. Each node trains once, and one sum is unmasked."""
        strategy = _checked_strategy(context)
        exchange = strategy._exchange
        link.read_overrides(exchange, grid)
        exchange.planner.is_secure = True
        rounds = cast(LegacyContext, context).config.num_rounds
        exchange.planner.last_round = exchange.resumed_after + rounds
        this = _Round(strategy, self._known)
        own_context = cast(LegacyContext, copy.copy(context))
        own_context.strategy = cast(Any, this)
        first_row = len(strategy.ledger)
        stages = Stages(grid, exchange, this.plan, lambda: exchange.numbered(this.number))
        self._workflow(cast(Grid, stages), own_context)
        if isinstance(this.outcome, Mean) or not this.orders:
            return
        cause = this.outcome.value if this.outcome else _halted(stages)
        exchange.accounts.discard(first_row, f"the sum was not used, as {cause}")
        logger.warning("M22: round %d is dropped, as %s.", this.number, cause)


@dataclass
class _Known:
    """All that lasts from round to round: the sizes of sums, and the weights that nodes state."""

    first_weight: float
    sizes: dict[str, float] = field(default_factory=dict)
    #: The largest size that the coarse tensors have had together.
    largest: float = 0.0
    weights: dict[int, float] = field(default_factory=dict)
    margin: Margin = field(default_factory=Margin)

    def learn(self, outcome: Mean | Fault) -> None:
        """After a sum that is lost, the next is planned as a first one."""
        fault = outcome if isinstance(outcome, Fault) else None
        self.margin = margin_after(self.margin, fault, was_known=bool(self.sizes))
        if isinstance(outcome, Fault):
            self.sizes = {}
            return
        self.sizes |= outcome.sizes
        if size := math.hypot(*(outcome.sizes.get(name, 0) for name in outcome.sums)):
            self.largest = max(self.largest, size)
            self.margin = replace(self.margin, rise=room_to_rise(size, self.largest))

    def weight_of(self, nodes: Set[int]) -> float:
        usual = sum(self.weights.values()) / max(len(self.weights), 1) or self.first_weight
        return sum(self.weights.get(node, usual) for node in nodes) or usual


class _Round:
    """The strategy that Flower's workflow is given. The real one sees only a sum that is sound."""

    def __init__(self, strategy: M22Strategy, known: _Known) -> None:
        self._wrapper, self._known = strategy, known
        self.number = 0
        self.orders: list[tuple[ClientProxy, FitIns]] = []
        #: What became of the sum, once it is unmasked.
        self.outcome: Mean | Fault | None = None

    def configure_fit(
        self, number: int, parameters: Parameters, manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        self.number, self._wrapper._global_tensors = number, tensors_of(parameters)
        self.orders = list(self._wrapper.strategy.configure_fit(number, parameters, manager))
        self._connected = manager.num_available()
        if self.orders:
            self._model = _one_model([ins for _, ins in self.orders])
        return self.orders

    def plan(self, nodes: Set[int]) -> tuple[Words, Situation]:
        situation = Situation(round=self.number, aggregation=self._aggregation(), nodes=len(nodes))
        exchange = self._wrapper._exchange
        number = exchange.numbered(self.number)
        exchange.publish(
            GlobalModel(self._model), number, nodes, self._connected, situation.aggregation
        )
        history = exchange.downlink.history
        self._tracks = history.tracks
        plan = plan_secure(
            self._model,
            situation.aggregation,
            keys=(number, history.key if history.plan else number),
            nodes=len(nodes),
            weight=self._known.weight_of(nodes),
            rates=self._wrapper._exchange.planner.rates,
            sizes=self._known.sizes,
            margin=self._known.margin,
            quality=self._setting().quality,
            rounds=exchange.planner.rounds,
        )
        self._words = Words(plan, self._model)
        return self._words, situation

    def aggregate_fit(
        self, number: int, results: list[FitResult], failures: list[Any]
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        weights = {proxy.node_id: float(result.num_examples) for proxy, result in results}
        self._known.weights |= weights
        if not (weight := sum(weights.values())):
            return None, {}
        total = protocol.sum_of(npy.view(results[0][1].parameters.tensors[0]), len(results))
        mean = self.outcome = self._words.decode(total, weight)
        self._known.learn(mean)
        if isinstance(mean, Fault):
            return None, {}
        if mean.mean_square < 2 * len(results) * ROUNDING_VARIANCE:
            text = (
                "M22: the step of round %d is mostly rounding. Its sum is far smaller than was "
                "planned, as when a heavy node drops out. The next round's integers are finer."
            )
            logger.warning(text, number)
        return self._adopt({**mean.model, **self._layered(mean)}, results, failures)

    def _layered(self, mean: Mean) -> Tensors:
        """The tensors whose step can go down as a layer, as they are with that layer."""
        history, means = self._wrapper._exchange.downlink.history, {}
        for name, sums in mean.sums.items():
            layer = self._tracks[name].open if name in self._tracks else None
            if layer and layer.sketch.buckets == self._words.buckets[name]:
                means[name] = layer.sketch.layout()._replace(sums=sums)
        proposed = (
            history.propose(self._tracks, means, history.plan.spacing) if history.plan else {}
        )
        return {name: track.model for name, track in proposed.items()}

    def _adopt(
        self, mean: Tensors, results: list[FitResult], failures: list[Any]
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        """As in Flower, each result holds the mean. Its strategies would average integers to 0."""
        floats = {
            name: wire.widened(tensor) if is_float(tensor.dtype) else tensor.astype(np.float64)
            for name, tensor in mean.items()
        }
        shared = _parameters(floats)
        results = [(proxy, replace(result, parameters=shared)) for proxy, result in results]
        strategy = self._wrapper.strategy
        parameters, metrics = strategy.aggregate_fit(self.number, results, failures)
        if parameters and introspection.aggregation(strategy) is Aggregation.MEAN:
            parameters = _parameters(mean)
        tensors = tensors_of(parameters) if parameters else None
        is_adopted = self._wrapper._may_adopt(self.number, tensors, any_used=True)
        metrics = self._wrapper._with_bytes(metrics, self.number, TRAIN)
        return parameters if is_adopted else None, metrics

    def _setting(self) -> Adaptive:
        return cast(Adaptive, self._wrapper._exchange.planner.uplink_setting(self.number, 0))

    def _aggregation(self) -> Aggregation:
        if introspection.clipping_norm(ins.config for _, ins in self.orders) is not None:
            return Aggregation.PRIVATE
        found = introspection.aggregation(self._wrapper.strategy)
        is_promised = self._setting().weighted_sum
        return Aggregation.MEAN if is_promised and found is Aggregation.UNKNOWN else found


def _checked_strategy(context: Context) -> M22Strategy:
    strategy = getattr(context, "strategy", None)
    if not isinstance(strategy, M22Strategy):
        raise SettingsError(
            "M22SecAggWorkflow needs a LegacyContext whose outermost strategy is M22Strategy. "
            "Write strategy=M22Strategy(FedAvg(), codec=Adaptive(), downlink=Adaptive())."
        )
    codec = strategy._exchange.planner.codec
    if not isinstance(codec, Adaptive) or codec.max_rate is not None:
        raise SettingsError(
            f"Masked vectors cannot be coded by {codec!r}, as their bits must hold the sum. Give "
            "M22Strategy codec=Adaptive(), with no max_rate."
        )
    return strategy


def _one_model(orders: list[FitIns]) -> Tensors:
    model = wire.views_if_numpy(tensors_of(orders[0].parameters))
    is_shared = all(ins.parameters.tensors == orders[0].parameters.tensors for ins in orders)
    if not (model and is_shared and all(is_number(tensor.dtype) for tensor in model.values())):
        raise SettingsError(
            "M22SecAggWorkflow sums updates of one model, so the strategy must send all nodes the "
            "same NumPy arrays of real numbers. Check its initial_parameters= and configure_fit."
        )
    return model


def _parameters(model: Tensors) -> Parameters:
    return Parameters([npy.to_npy(tensor) for tensor in model.values()], wire.NUMPY_STYPE)


def _halted(stages: Stages) -> str:
    if not stages.losses:
        return "it has too few nodes for the protocol's threshold, or none with any examples"
    return f"Flower's protocol lost {' and '.join(stages.losses)}"
