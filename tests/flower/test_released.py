"""The servers and nodes of each release, with today's."""

import pytest

import m22_flwr
from tests.flower.drivers import STRATEGIES
from tests.flower.federation import distance
from tests.flower.fleet import PRETRAINED, Fleet, Member

MODEL_BYTES = sum(tensor.nbytes for tensor in PRETRAINED.values())
FIRST_RELEASE = "05193a7"
#: What a node of each release is sent in a steady round. Later releases get a "change".
STEADY_WAYS = {FIRST_RELEASE: "plain", "3cbd712": "whole"}
ROUNDS = 4


def settings(library, name):
    if name == "fixed":
        return {"codec": library.M22Plus(rate=2), "memory_gain": 0}
    if not hasattr(library, "Adaptive"):
        pytest.skip("this release has neither Adaptive nor a downlink")
    if name == "adaptive":
        return {"codec": library.Adaptive(), "downlink": library.Adaptive()}
    return {"codec": library.Unbiased(rate=2), "downlink": library.M22Plus(rate=2)}


def assert_trains(server, fleet, clock):
    """Each handler ran once on its model, and the result is that of a plain run."""
    assert [entry.status for entry in server.ledger] == ["ok"] * 2 * ROUNDS
    assert len(fleet.calls) == 2 * ROUNDS
    assert max(distance(call.model, server.jobs[call.job]) for call in fleet.calls) < 0.02
    plain = STRATEGIES["start"](Fleet([Member(), Member()], clock), codec=m22_flwr.Uncompressed())
    assert distance(server.model, plain.run(ROUNDS).model) < 0.01
    assert fleet.up < 2 * ROUNDS * MODEL_BYTES / 3


@pytest.mark.parametrize("driver", STRATEGIES)
@pytest.mark.parametrize("name", ["fixed", "unbiased", "adaptive"])
def test_todays_server_serves_released_nodes(released, driver, name, clock):
    fleet = Fleet([Member(library=released), Member(library=released, wraps_client=True)], clock)
    server = STRATEGIES[driver](fleet, **settings(m22_flwr, name)).run(ROUNDS)
    assert_trains(server, fleet, clock)
    way = "plain" if name == "fixed" else STEADY_WAYS.get(released.commit, "change")
    assert server.ways(1)[-1] == way


@pytest.mark.parametrize("driver", ["server", "workflow"])
@pytest.mark.parametrize("name", ["fixed", "unbiased", "adaptive"])
def test_a_released_server_serves_todays_nodes(released, driver, name, clock):
    fleet = Fleet([Member(base=lambda context: PRETRAINED), Member(wraps_client=True)], clock)
    server = STRATEGIES[driver](fleet, library=released, **settings(released, name)).run(ROUNDS)
    assert_trains(server, fleet, clock)
    if name != "fixed":
        first = "base" if hasattr(released, "M22Mod") else "whole"
        assert server.ways(1) == [first] + ["change"] * (ROUNDS - 1)


@pytest.mark.parametrize("name", ["fixed", "unbiased", "adaptive"])
def test_a_released_message_strategy_serves_todays_nodes_through_a_restart(released, name, clock):
    fleet = Fleet([Member(faults=[None, "restart"]), Member()], clock)
    server = STRATEGIES["start"](fleet, library=released, **settings(released, name))
    assert_trains(server.run(ROUNDS), fleet, clock)


def test_a_node_that_ignores_tensor_rates_is_named(released, clock, warnings):
    fleet = Fleet([Member(library=released)], clock)
    STRATEGIES["start"](fleet, tensor_rates={"bias": "exact"}, memory=0).run(2)
    is_named = any("ignores tensor_rates" in warning for warning in warnings)
    assert is_named == (released.commit == FIRST_RELEASE)


def test_adaptive_leaves_no_residual_on_a_released_node(released, clock):
    fleet = Fleet([Member(library=released)], clock)
    STRATEGIES["start"](fleet, codec=m22_flwr.Adaptive()).run(2)
    assert [key for key in fleet.contexts[1].state if "memory" in key] == []
