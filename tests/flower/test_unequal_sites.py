"""A coarser setting for one site costs the other sites nothing."""

import pytest

from m22_flwr import Adaptive, M22Plus, Unbiased
from tests.flower.drivers import OWN
from tests.flower.federation import distance
from tests.flower.test_sketched import evaluated, progress, server_of

ROUNDS = 4
#: With one probe fewer, P comes out otherwise, and moves the ratio of so small a model this much.
CHANCE = 1.4
COARSE = {
    "M22Plus": M22Plus(rate=0.05),
    "Unbiased": Unbiased(rate=0.3),
    "max_rate": Adaptive(max_rate=0.06),
    "low": Adaptive(quality="low"),
}


def others_bytes(server, site):
    entries = [entry for entry in server.ledger if entry.node != site and entry.round > 1]
    assert all(entry.used for entry in server.ledger)
    return sum(entry.payload_bytes + entry.downlink_bytes for entry in entries)


def only_for(site, setting, usual):
    return lambda number, node: setting if node == site else usual


@pytest.mark.parametrize("site", [1, 3])
@pytest.mark.parametrize("name", COARSE)
def test_a_coarser_uplink_for_one_site_leaves_the_others_bytes_and_sketch(name, site, clock):
    usual = server_of(clock, 3).run(ROUNDS)
    codec = only_for(site, COARSE[name], Adaptive())
    server = server_of(clock, 3, codec=codec, downlink=Adaptive()).run(ROUNDS)
    assert others_bytes(server, site) < CHANCE * others_bytes(usual, site)
    assert progress(server.model) == pytest.approx(ROUNDS, rel=0.1)
    assert distance(evaluated(server)[1], server.model) == 0


@pytest.mark.parametrize("site", [1, 3])
def test_a_coarser_downlink_for_one_site_leaves_the_others_bytes(site, clock):
    usual = server_of(clock, 3).run(ROUNDS)
    codec, downlink = (only_for(site, M22Plus(rate=rate), Adaptive()) for rate in (0.05, 0.1))
    server = server_of(clock, 3, codec=codec, downlink=downlink).run(ROUNDS)
    assert others_bytes(server, site) < CHANCE * others_bytes(usual, site)


def test_a_strategy_that_takes_the_mean_itself_ends_where_the_nodes_do(clock):
    codec = only_for(1, M22Plus(rate=0.05), Adaptive(weighted_sum=True))
    server = server_of(clock, 3, codec=codec, downlink=Adaptive(), kind=OWN["start"]).run(ROUNDS)
    assert progress(server.model) == pytest.approx(ROUNDS, rel=0.1)
    assert distance(evaluated(server)[1], server.model) < 1e-12
