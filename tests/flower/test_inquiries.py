"""A SuperNode is asked for its base only where that is expected to save time."""

from collections import Counter

import numpy as np
import pytest

from m22_flwr.flower.versions import is_deployed
from m22_flwr.planner.downlink import is_worth_an_inquiry
from tests.flower.drivers import DRIVERS, InMemoryGrid
from tests.flower.fleet import PRETRAINED, Fleet, Member


@pytest.fixture
def deployed(monkeypatch):
    monkeypatch.setattr("m22_flwr.flower.server.link.is_deployed", lambda grid: True)


def messages(fleet):
    return set(Counter(message.metadata.dst_node_id for message in fleet.sent).values())


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_small_model_takes_as_many_messages_as_in_plain_flower(driver, deployed, clock):
    server = DRIVERS[driver](Fleet([Member(), Member()], clock)).run(3)
    assert messages(server.fleet) == {3}


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_server_that_names_a_base_always_asks(driver, deployed, clock):
    fleet = Fleet([Member(base=lambda context: PRETRAINED)], clock)
    assert DRIVERS[driver](fleet, base=PRETRAINED).run(1).ways(1) == ["base"]


def test_a_base_that_was_not_asked_for_is_logged_and_later_nodes_are_asked(deployed, clock, log):
    fleet = Fleet([Member(base=lambda context: PRETRAINED) for _ in range(2)], clock)
    late = fleet.members.pop(2)
    server = DRIVERS["start"](fleet).run(1)
    fleet.members[2] = late
    server.run(1)
    assert (server.ways(1)[0], server.ways(2)[0]) == ("whole", "base")
    assert sum("give the strategy base=" in line for line in log) == 1


@pytest.mark.parametrize(
    ("millions", "is_trained", "is_asked"),
    [(2, True, False), (11, True, True), (11, False, False), (25, False, True)],
)
def test_size_and_looks_decide(millions, is_trained, is_asked):
    matrix = np.random.default_rng(0).standard_normal((1000, 1000), "f4") + is_trained
    assert is_worth_an_inquiry(dict.fromkeys(map(str, range(millions)), matrix)) == is_asked


def test_a_simulation_is_no_deployment():
    assert not is_deployed(InMemoryGrid.__new__(InMemoryGrid))
