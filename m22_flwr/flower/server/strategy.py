"""The server's side for Flower's `Strategy` API."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

from flwr.common import EvaluateIns, EvaluateRes, FitIns, FitRes, Parameters, Scalar
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import Strategy

from m22_flwr.arrays import Tensors
from m22_flwr.errors import SettingsError
from m22_flwr.exchange.server.table import TRAIN
from m22_flwr.flower import wire
from m22_flwr.flower.secure import pairing
from m22_flwr.flower.server import introspection, lazy, link, workflows
from m22_flwr.flower.server.proxies import (
    EVALUATE,
    CompressingProxy,
    Ins,
    Order,
    Proxies,
    Reply,
    is_result,
    left_out,
    node_of,
    tensors_of,
    unwrapped,
)
from m22_flwr.flower.server.wrapper import Part, StrategyWrapper
from m22_flwr.log import logger
from m22_flwr.planner.uplink import Aggregation
from m22_flwr.store import npy

FitResult: TypeAlias = tuple[ClientProxy, FitRes]
# Flower does not tell a strategy which node it has asked for the initial model.
_UNKNOWN_NODE = 0


class M22Strategy(StrategyWrapper[Strategy], Strategy):
    """`M22MessageStrategy` for the `Strategy` API. That class explains the keywords.

    Args:
        strategy: Any `flwr.server.strategy.Strategy` that aggregates dense arrays. Its tensors have
            no names, so `tensor_rates` takes their places in the list: "0", "1" and so on.
        codec: For the nodes' replies. By default `Adaptive()`.
        downlink: For the model on its way to the nodes. By default `Adaptive()`, unless
            `codec` is given.
        tensor_rates: Tensors that travel exactly, or at a rate of their own.
        memory: The weight of error feedback, from 0 to 1.
        memory_placement: `"update"` or `"model"`.
        memory_gain: From 0 to 1, how far a step is lengthened to make up for a late residual.
        base: The pretrained arrays that nodes hold as their base.

    Raises:
        SettingsError: If a setting is out of range, or `strategy` cannot be wrapped.

    Examples:
        >>> from flwr.server.strategy import FedAvg
        >>> from m22_flwr import M22Strategy
        >>> strategy = M22Strategy(FedAvg())
    """

    def _check_api(self, strategy: object) -> None:
        if not isinstance(strategy, Strategy):
            raise SettingsError(
                f"M22Strategy wraps an instance of flwr.server.strategy.Strategy, not "
                f"{strategy!r}. For one from flwr.serverapp.strategy, use M22MessageStrategy."
            )

    #: The parameters of the last call of `evaluate`, and whether a node is to give the first.
    _evaluated: Parameters | None = None
    _asks_a_node = False
    #: The last round that handed out instructions, until it is aggregated.
    _open_round: int | None = None

    @cached_property
    def _proxies(self) -> Proxies:
        return Proxies(self._exchange)

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """That of the wrapped strategy. Flower calls it at the start of each run."""
        self._exchange.count_on()
        parameters = self.strategy.initialize_parameters(client_manager)
        self._asks_a_node = parameters is None
        return parameters

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """The wrapped strategy's instructions, each with a proxy that compresses."""
        if self._open_round not in (None, server_round):
            text = "M22: round %d was never aggregated. If it ran secure aggregation: %s"
            logger.error(text, self._open_round, pairing.WRAP_THE_WORKFLOW)
        self._global_tensors = tensors_of(parameters)
        # Flower's `Server` passes on the very parameters that it has just evaluated, and then calls
        # the proxies. A workflow makes them anew, and sends by itself.
        if parameters is self._evaluated and not self._exchange.has_begun:
            self._proxies.are_called = True
        self._evaluated = None
        plain = list(self.strategy.configure_fit(server_round, parameters, client_manager))
        self._open_round = server_round if plain else None
        return self._hand_out(server_round, TRAIN, plain, client_manager)

    def aggregate_fit(
        self,
        server_round: int,
        results: list[FitResult],
        failures: list[FitResult | BaseException],
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        """That of the wrapped strategy, on whole models. A result that is left out is a failure."""
        self._open_round = None
        # Before anything is settled, as a second try would go to a node outside the protocol.
        if not self._proxies.calls:
            pairing.refuse_secure_mean([result for _, result in results])
        results, failures = self._take_in(server_round, TRAIN, [*results, *failures])
        self._exchange.close(self._exchange.numbered(server_round))
        parts = [_part(*result) for result in results]
        mismatched = self._mismatched(parts, "aggregate_fit")
        failures += [left_out(parts[at].node, "mismatched", why) for at, why in mismatched.items()]
        results = [result for at, result in enumerate(results) if at not in mismatched]
        parts = [part for at, part in enumerate(parts) if at not in mismatched]

        if (mean := self._mean(parts)) is not None:
            results = [
                (proxy, replace(result, parameters=_parameters(self._rest(part))))
                for (proxy, result), part in zip(results, parts, strict=True)
            ]
        any_used = bool(results)
        parameters, metrics = self.strategy.aggregate_fit(server_round, results, failures)
        if mean is not None and parameters is not None:
            found = dict(zip(self._rest(parts[0]), parameters.tensors, strict=True))
            found |= {name: npy.to_npy(tensor) for name, tensor in mean.items()}
            parameters = Parameters([found[name] for name in parts[0].shapes], wire.NUMPY_STYPE)

        tensors = tensors_of(parameters) if parameters else None
        is_adopted = self._may_adopt(server_round, tensors, any_used=any_used)
        return parameters if is_adopted else None, self._with_bytes(metrics, server_round, TRAIN)

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """The wrapped strategy's instructions, each with a proxy that compresses."""
        plain = list(self.strategy.configure_evaluate(server_round, parameters, client_manager))
        return self._hand_out(server_round, EVALUATE, plain, client_manager)

    def aggregate_evaluate(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, EvaluateRes]],
        failures: list[tuple[ClientProxy, EvaluateRes] | BaseException],
    ) -> tuple[float | None, dict[str, Scalar]]:
        """That of the wrapped strategy, with the bytes of this evaluation."""
        results, failures = self._take_in(server_round, EVALUATE, [*results, *failures])
        loss, metrics = self.strategy.aggregate_evaluate(server_round, results, failures)
        return loss, self._with_bytes(metrics, server_round, EVALUATE)

    def evaluate(
        self, server_round: int, parameters: Parameters
    ) -> tuple[float, dict[str, Scalar]] | None:
        """That of the wrapped strategy."""
        if self._asks_a_node:
            size = sum(map(len, parameters.tensors))
            self._exchange.count_plain(_UNKNOWN_NODE, "parameters", up=size)
        self._evaluated, self._asks_a_node = parameters, False
        return self.strategy.evaluate(server_round, parameters)

    def _with_bytes(self, metrics: dict[str, Scalar], number: int, kind: str) -> dict[str, Scalar]:
        return {**(metrics or {}), **self._bytes(number, kind)}

    def _hand_out(
        self,
        group: int,
        kind: str,
        plain: Sequence[tuple[ClientProxy, Ins]],
        manager: ClientManager,
    ) -> list[tuple[ClientProxy, Any]]:
        proxies, number = self._proxies, self._exchange.numbered(group)
        if not plain:
            return []
        link.read_overrides(self._exchange, getattr(plain[0][0], "grid", None))
        is_private = introspection.clipping_norm(ins.config for _, ins in plain) is not None
        self._exchange.announce(
            number,
            kind,
            [node_of(proxy) for proxy, _ in plain],
            connected=int(manager.num_available()) if manager else 0,
            aggregation=Aggregation.PRIVATE if is_private else self._aggregation,
            sums=self._aggregation is Aggregation.MEAN,
        )
        proxies.calls = 0
        orders = [Order(proxy, ins, group) for proxy, ins in plain]
        if proxies.are_called:
            self._exchange.rehearse(proxies.transfer(orders[0], number))
            return [(CompressingProxy(o.proxy, proxies, number, None), o.ins) for o in orders]
        return [
            (CompressingProxy(order.proxy, proxies, number, transfer), ins)
            for order, (transfer, ins) in zip(
                orders, workflows.hand_out(proxies, orders, number), strict=True
            )
        ]

    def _take_in(self, number: int, kind: str, replies: list[Reply]) -> tuple[list[Any], list[Any]]:
        """The results and the failures, with the proxies that the wrapped strategy knows."""
        if replies and not self._proxies.calls:
            self._proxies.are_called = False
        replies = [(unwrapped(r[0]), r[1]) if isinstance(r, tuple) else r for r in replies]
        replies = workflows.take_in(self._proxies, kind, self._exchange.numbered(number), replies)
        return [*filter(is_result, replies)], [each for each in replies if not is_result(each)]


def _part(proxy: ClientProxy, result: FitRes) -> Part:
    restored = lazy.behind_parameters(result.parameters)
    layout = restored.layout if restored else wire.views_if_numpy(tensors_of(result.parameters))
    shapes = {name: tensor.shape for name, tensor in layout.items()}
    return Part(node_of(proxy), float(result.num_examples), shapes, restored)


def _parameters(tensors: Tensors) -> Parameters:
    return Parameters(list(map(npy.to_npy, tensors.values())), wire.NUMPY_STYPE)
