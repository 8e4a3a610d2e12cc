"""What cannot work fails at once, with the reason."""

from functools import partial

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord
from flwr.client import NumPyClient
from flwr.client import mod as legacy_mods
from flwr.common import Parameters, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import SimpleClientManager
from flwr.server import strategy as legacy
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.serverapp import strategy as message

from m22_flwr import (
    M22,
    BudgetError,
    M22Client,
    M22MessageStrategy,
    M22Plus,
    M22Strategy,
    SettingsError,
)
from tests.flower.federation import LOW_RATE, Federation, Node, initial_model, new_context, statuses


def test_a_model_too_small_for_its_budget_is_refused_before_any_node_trains(api):
    federation = Federation(api, [Node(), Node()])
    small = {"w": np.zeros((64, 65), np.float32)}
    with pytest.raises(BudgetError) as caught:
        federation.train(federation.wrap(codec=M22Plus(rate=0.01)), model=small)
    assert federation.round == 0

    federation = Federation(
        api, [Node(lambda model, *_: {"w": model["w"] + np.eye(64, 65, dtype="f4") - 0.1})]
    )
    strategy = federation.wrap(codec=M22Plus(rate=caught.value.smallest_rate))
    federation.train(strategy, model=small)
    assert statuses(strategy) == {1: "ok"}


def test_a_wrapper_that_clips_payloads_outside_m22_fails(api):
    federation = Federation(api, [Node()])
    wrapper = federation.strategies.DifferentialPrivacyServerSideFixedClipping
    with pytest.raises((TypeError, ValueError), match=r"outermost strategy|pickle"):
        federation.train(wrapper(federation.wrap(), 0.1, 1.0, 1))


def test_a_clipping_mod_outside_m22_client_fails_and_does_not_clip_the_payload():
    federation = Federation("legacy-client", [Node(mods=(legacy_mods.fixedclipping_mod,))])
    private = legacy.DifferentialPrivacyClientSideFixedClipping(federation.fedavg(), 0.1, 1.0, 1)
    strategy = federation.wrap(private)
    federation.train(strategy)
    assert statuses(strategy) == {1: "failed"}


@pytest.mark.parametrize("name", ["FedAvg", "FedMedian", "Krum"])
def test_a_payload_makes_an_unwrapped_strategy_fail(api, name):
    federation = Federation(api, [Node(), Node()])
    strategy = federation.wrap(federation.fedavg(getattr(federation.strategies, name)))
    method = "aggregate_train" if api == "message" else "aggregate_fit"
    setattr(strategy, method, getattr(strategy.strategy, method))
    if api == "message":  # As a loop of one's own, which has no compressing grid.
        strategy.start = partial(message.Strategy.start, strategy)
    with pytest.raises((TypeError, ValueError), match=r"outermost strategy|pickle"):
        federation.train(strategy)


def test_the_array_from_m22_client_cannot_be_averaged():
    class Client(NumPyClient):
        def fit(self, parameters, config):
            return [tensor + 1 for tensor in parameters], 1, {}

    federation, clients = Federation("legacy-mod", []), SimpleClientManager()
    clients.register(GridClientProxy(1, federation, 1))
    model = list(initial_model().values())
    [(_, ins)] = federation.wrap(codec=LOW_RATE).configure_fit(
        1, ndarrays_to_parameters(model), clients
    )
    parameters = ndarrays_to_parameters(
        M22Client(Client(), new_context()).fit(model, ins.config)[0]
    )
    with pytest.raises(TypeError):
        legacy.aggregate.aggregate([(parameters_to_ndarrays(parameters), 1)])


def test_a_model_in_another_serialisation_is_refused():
    federation, clients = Federation("legacy-mod", []), SimpleClientManager()
    clients.register(GridClientProxy(1, federation, 1))
    with pytest.raises(SettingsError, match="sent as NumPy arrays"):
        federation.wrap().configure_fit(1, Parameters([b"raw floats"], "ND"), clients)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: M22Strategy(message.FedAvg()), "use M22MessageStrategy"),
        (lambda: M22MessageStrategy(legacy.FedAvg()), "use M22Strategy"),
        (lambda: M22MessageStrategy("FedAvg"), "wraps an instance"),
        (lambda: M22Strategy(M22Strategy(legacy.FedAvg())), "already wrapped"),
        (lambda: M22MessageStrategy(message.FedXgbBagging()), "serialised trees"),
        (lambda: M22Strategy(legacy.FedXgbCyclic()), "serialised trees"),
        (lambda: M22Strategy(legacy.FedAvg(), codec=M22), "codec must be"),
        (lambda: M22Strategy(legacy.FedAvg(), memory=True), "memory must be"),
        (lambda: M22Strategy(legacy.FedAvg(), memory=float("nan")), "memory must be"),
        (
            lambda: M22Strategy(legacy.FedAvg(), codec=0.3, memory=2, memory_placement="x"),
            "memory must be.*memory_placement must be.*codec must be",
        ),
        (lambda: M22Client(NumPyClient().to_client(), new_context()), "before calling to_client"),
        (lambda: M22Client(NumPyClient(), None), "needs the Context"),
    ],
)
def test_bad_arguments_are_refused_with_the_fix(build, reason):
    with pytest.raises(SettingsError, match=reason):
        build()


def test_a_codec_function_must_return_a_codec():
    federation = Federation("message", [Node()])
    strategy = federation.wrap(codec=lambda number, node: 0.3)
    arrays = ArrayRecord(list(initial_model().values()))
    with pytest.raises(SettingsError, match=r"returned 0\.3 for round 4 and node 1"):
        strategy.configure_train(4, arrays, ConfigRecord(), federation)


def test_a_class_in_place_of_an_instance_is_named(api):
    federation = Federation(api, [Node()])
    with pytest.raises(SettingsError, match=r"Write FedAvg\(\)"):
        federation.wrap(federation.strategies.FedAvg)
    for keyword in ("codec", "downlink"):
        with pytest.raises(SettingsError, match=rf"{keyword} must be an instance.*M22Plus\(\)"):
            federation.wrap(**{keyword: M22Plus})
