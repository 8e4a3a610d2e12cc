"""Every built-in strategy that aggregates dense models, on each API."""

import pytest
from flwr.client import mod as legacy_mods
from flwr.clientapp import mod as message_mods
from flwr.common import ndarrays_to_parameters

from m22_flwr import Uncompressed
from tests.flower.federation import (
    APIS,
    LOW_RATE,
    Federation,
    Node,
    assert_same,
    initial_model,
    loss,
)

NODES = 3
ADAPTIVE = {"eta": 0.02, "tau": 1e-3}
FIXED_CLIPPING = {"noise_multiplier": 0.001, "clipping_norm": 2.0}
ADAPTIVE_CLIPPING = {
    "noise_multiplier": 0.001,
    "initial_clipping_norm": 2.0,
    "clipped_count_stddev": 0.1,
}

# Each strategy's options on the Message API and on the Strategy API, or None where it is missing.
AGGREGATORS = {
    "FedAvg": ({}, {}),
    "FaultTolerantFedAvg": (None, {}),
    "FedAvgM": ({"server_momentum": 0.3},) * 2,
    "FedProx": ({"proximal_mu": 0.1},) * 2,
    "FedAdam": (ADAPTIVE,) * 2,
    "FedYogi": (ADAPTIVE,) * 2,
    "FedAdagrad": ({"eta": 0.05, "tau": 1e-2},) * 2,
    "QFedAvg": (
        {"client_learning_rate": 1.0, "q": 0.01},
        {"qffl_learning_rate": 1.0, "q_param": 0.01, "evaluate_fn": lambda *_: (1.0, {})},
    ),
    "FedMedian": ({}, {}),
    "FedTrimmedAvg": ({"beta": 0.34},) * 2,
    "Krum": ({}, {}),
    "MultiKrum": ({"num_nodes_to_select": 2}, None),
    "Bulyan": ({}, {"to_keep": 0}),
}
PRIVACY_WRAPPERS = {
    "DifferentialPrivacyServerSideFixedClipping": (FIXED_CLIPPING, None),
    "DifferentialPrivacyServerSideAdaptiveClipping": (ADAPTIVE_CLIPPING, None),
    "DifferentialPrivacyClientSideFixedClipping": (FIXED_CLIPPING, "fixedclipping_mod"),
    "DifferentialPrivacyClientSideAdaptiveClipping": (ADAPTIVE_CLIPPING, "adaptiveclipping_mod"),
}
STARTS_FROM_A_MODEL = ("FedAvgM", "FedAdam", "FedYogi", "FedAdagrad")

CELLS = [
    (name, api)
    for name, options in AGGREGATORS.items()
    for api in APIS
    if options[api != "message"] is not None
] + [
    (name, api)
    for name, (_, mod) in PRIVACY_WRAPPERS.items()
    for api in APIS
    if not (mod and api == "legacy-client")  # A mod runs outside M22Client: see test_refusals.
]


@pytest.fixture(autouse=True)
def _no_collections(monkeypatch):
    """QFedAvg and Bulyan collect garbage for each reply, which takes seconds in a large process."""
    monkeypatch.setattr("gc.collect", lambda: 0)


def build(name, api, m22):
    if name in PRIVACY_WRAPPERS:
        options, mod = PRIVACY_WRAPPERS[name]
        mods = (getattr(message_mods if api == "message" else legacy_mods, mod),) if mod else ()
        federation = Federation(api, [Node(m22=m22, mods=mods)] * NODES)
        wrapper = getattr(federation.strategies, name)
        return federation, wrapper(federation.fedavg(), num_sampled_clients=NODES, **options)
    federation = Federation(api, [Node(m22=m22, examples=10 + i) for i in range(NODES)])
    options = dict(AGGREGATORS[name][api != "message"])
    if api != "message" and name in STARTS_FROM_A_MODEL:
        options["initial_parameters"] = ndarrays_to_parameters(list(initial_model().values()))
    return federation, federation.fedavg(getattr(federation.strategies, name), **options)


@pytest.mark.parametrize("downlink", [None, Uncompressed()], ids=["up", "both"])
@pytest.mark.parametrize(("name", "api"), CELLS)
def test_uncompressed_gives_the_unwrapped_result(name, api, downlink):
    federation, strategy = build(name, api, m22=False)
    expected = federation.train(strategy, rounds=3)
    assert loss(expected) < 0.9

    federation, strategy = build(name, api, m22=True)
    strategy = federation.wrap(strategy, codec=Uncompressed(), downlink=downlink)
    assert_same(federation.train(strategy, rounds=3), expected)
    assert [entry.status for entry in strategy.ledger] == ["ok"] * 3 * NODES


@pytest.mark.parametrize(("name", "api"), CELLS)
def test_a_low_fixed_rate_learns(name, api):
    federation, strategy = build(name, api, m22=True)
    strategy = federation.wrap(strategy, codec=LOW_RATE)
    assert loss(federation.train(strategy, rounds=5)) < 0.5
    assert [entry.status for entry in strategy.ledger] == ["ok"] * 5 * NODES
    assert strategy.ledger.uncompressed_bytes > 106 * strategy.ledger.payload_bytes


@pytest.mark.parametrize(("name", "api"), CELLS)
def test_the_default_compresses_both_ways_and_learns(name, api):
    federation, strategy = build(name, api, m22=True)
    strategy = federation.wrap(strategy)
    assert loss(federation.train(strategy, rounds=5)) < 0.5
    assert [entry.status for entry in strategy.ledger] == ["ok"] * 5 * NODES
    assert "plain" not in {entry.downlink for entry in strategy.ledger}
