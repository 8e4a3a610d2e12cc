"""A node whose messages wait in a queue, or that is gone, is never sent the same bytes twice."""

import time

import numpy as np
import pytest
from flwr.app import Error, Message
from flwr.common.constant import ErrorCode
from flwr.server.superlink.linkstate import utils as superlink

from m22_flwr.exchange.node import turn
from tests.flower.drivers import DRIVERS, StartDriver
from tests.flower.federation import arrays_of
from tests.flower.fleet import Fleet, Member

SLOW = 2


class Throttled(Fleet):
    """As on a SuperLink, the slow node takes its messages in order, however late they are."""

    def __init__(self, clock, bytes_a_second):
        super().__init__([Member(), Member()], clock)
        self.speed, self.free_at = bytes_a_second, 0.0

    def send_and_receive(self, messages, timeout=None):
        end = self.clock.now + (timeout or messages[0].metadata.ttl)
        replies = super().send_and_receive(messages, timeout)
        if len(replies) < len(messages):
            self.clock.now = end
        return replies

    def _handle(self, node, message):
        if node != SLOW:
            return super()._handle(node, message)
        now, size = self.clock.now, sum(len(array.data) for array in arrays_of(message))
        self.clock.now = self.free_at = max(self.free_at, now) + size / self.speed
        self.members[node].seconds = self.free_at - now
        assert self.free_at - now < message.metadata.ttl, "the SuperLink has deleted the message"
        reply = super()._handle(node, message)
        self.clock.now = now
        return reply


@pytest.fixture
def wall_clock(clock, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 2e9 + clock.now)
    return clock


@pytest.mark.parametrize("driver", ["start", "server"])
def test_a_slow_node_takes_its_first_model_once_and_trains_only_for_open_rounds(driver, wall_clock):
    fleet = Throttled(wall_clock, bytes_a_second=80)  # 8 kB a round, and the first model has 18.
    server = DRIVERS[driver](fleet).run(8)
    own = [entry for entry in server.ledger if entry.node == SLOW]
    assert [entry.status for entry in own] == ["absent"] * 2 + ["ok"] * 6
    assert fleet.down_by_node[SLOW] == fleet.down_by_node[1]
    assert [call.job for call in fleet.calls if call.node == SLOW] == [3, 4, 5, 6, 7, 8]
    for name, tensor in fleet.calls_of(1)[0].model.items():
        np.testing.assert_allclose(fleet.calls_of(SLOW)[0].model[name], tensor, atol=0.02)


@pytest.mark.parametrize("wraps_client", [False, True])
@pytest.mark.parametrize("driver", ["start", "server"])
def test_a_slow_node_does_not_evaluate_after_the_timeout(driver, wraps_client, wall_clock):
    fleet = Throttled(wall_clock, bytes_a_second=120)
    fleet.members[SLOW].wraps_client = wraps_client
    server = DRIVERS[driver](fleet)
    server.evaluate()
    server.evaluate()
    assert [call.job for call in fleet.calls if call.node == SLOW] == [2]
    assert not any(key.startswith("m22") for call in fleet.calls for key in call.config)


def test_a_node_whose_clock_is_ahead_still_trains_in_every_round(clock, monkeypatch, caplog):
    ahead = type("Ahead", (), {"time": staticmethod(lambda: time.time() + 10_000)})
    monkeypatch.setattr(turn, "time", ahead)
    server = StartDriver(Fleet([Member()], clock)).run(3)
    assert [entry.status for entry in server.ledger] == ["ok"] * 3
    assert server.ways(1) == ["whole+kept", "change", "change"]
    assert caplog.text.count("clock of node 1 is ahead") == 1


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_node_that_dies_before_it_has_answered_is_never_sent_plain_arrays(driver, clock):
    fleet = Fleet([Member(), Member()], clock)
    error = Error(ErrorCode.NODE_UNAVAILABLE, superlink.NODE_UNAVAILABLE_ERROR_REASON)
    alive = fleet._handle
    fleet._handle = lambda node, m: Message(error, reply_to=m) if node == SLOW else alive(node, m)
    server = DRIVERS[driver](fleet).run(2)
    assert server.ways(SLOW) == ["whole", "whole"]
