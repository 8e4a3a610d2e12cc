"""What a strategy does with no setting, or with one of the two directions named."""

import numpy as np
import pytest

from m22_flwr import Adaptive, M22Plus, Uncompressed
from tests.flower.drivers import DRIVERS, StartDriver
from tests.flower.federation import assert_same, distance
from tests.flower.fleet import PRETRAINED, Fleet, Member


def server_of(driver, clock, **options):
    return DRIVERS[driver](Fleet([Member(), Member()], clock), **options)


@pytest.mark.parametrize("driver", ["grid", "start", "server", "workflow"])
def test_no_setting_is_adaptive_both_ways(driver, clock):
    named = server_of(driver, clock, codec=Adaptive(), downlink=Adaptive()).run(2)
    default = server_of(driver, clock).run(2)
    assert_same(default.model, named.model)
    assert default.ways(1) == ["whole", "change"]
    assert {entry.codec for entry in default.ledger} == {"unbiased"}


@pytest.mark.parametrize("driver", ["grid", "start", "server", "workflow"])
@pytest.mark.parametrize("codec", [M22Plus(rate=0.3), Adaptive()], ids=repr)
def test_with_a_codec_alone_nodes_get_the_model_bit_for_bit(driver, codec, clock):
    server = server_of(driver, clock, codec=codec).run(2)
    assert server.ways(1) == ["plain", "plain"]
    for call in server.fleet.calls:
        assert_same(call.model, server.jobs[call.job])


def test_with_a_downlink_alone_the_uplink_is_adaptive(clock):
    server = server_of("start", clock, downlink=Uncompressed()).run(2)
    assert {entry.codec for entry in server.ledger} == {"unbiased"}
    for call in server.fleet.calls:
        assert_same(call.model, server.jobs[call.job])


@pytest.mark.parametrize("downlink", [Adaptive(), M22Plus(rate=1)], ids=repr)
def test_a_first_model_takes_about_nine_bits(downlink, clock):
    entry = server_of("start", clock, downlink=downlink).run(1).ledger[0]
    assert 32 * entry.downlink_bytes / entry.uncompressed_downlink_bytes == pytest.approx(
        9, abs=0.7
    )


def test_the_first_training_has_a_small_probe_in_its_matrices_and_evaluation_has_none(clock):
    fleet = Fleet([Member(base=lambda _: PRETRAINED)], clock)
    server = StartDriver(fleet)
    server.evaluate()
    scored, trained = (call.model for call in server.run(1).fleet.calls)
    assert_same(scored, PRETRAINED)
    np.testing.assert_array_equal(trained["bias"], PRETRAINED["bias"])
    assert distance(trained, {"weight": PRETRAINED["weight"]}) == pytest.approx(4.0**-7, rel=0.01)


@pytest.mark.parametrize("driver", ["start", "server"])
def test_a_second_start_counts_its_rounds_on_and_reports_its_own_bytes(driver, clock):
    server = server_of(driver, clock).run(1)
    fleet, before = server.fleet, (server.fleet.up, server.fleet.down)
    if driver == "server":
        server.strategy.initial_parameters = server.server.parameters
        server.server.fit(0, server.timeout)
        server.round = 0
    metrics = server.run(1).metrics
    moved = fleet.up - before[0], fleet.down - before[1]
    assert (metrics["m22-up-bytes"], metrics["m22-down-bytes"]) == moved
    assert list(server.ledger.by_round()) == [1, 2]
