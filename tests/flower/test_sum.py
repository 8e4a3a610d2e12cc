"""Replies that are added up in their short form give what the strategy itself would."""

import numpy as np
import pytest
from flwr.server import strategy as legacy
from flwr.serverapp import strategy as message

from m22_flwr import Adaptive, Unbiased
from m22_flwr.exchange.server.replies import checks, summing
from tests.flower.drivers import STRATEGIES
from tests.flower.fleet import PRETRAINED, Fleet, Member


class OwnMessageStrategy(message.FedAvg):
    def aggregate_train(self, server_round, replies):
        return super().aggregate_train(server_round, replies)


class OwnLegacyStrategy(legacy.FedAvg):
    def aggregate_fit(self, server_round, results, failures):
        return super().aggregate_fit(server_round, results, failures)


OWN = {"start": OwnMessageStrategy, "server": OwnLegacyStrategy, "workflow": OwnLegacyStrategy}


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


def uneven_fleet(clock):
    members = [Member(examples=count) for count in (1, 10, 100)]
    return Fleet([*members, Member(fails=True)], clock)


@pytest.mark.parametrize("driver", STRATEGIES)
def test_the_sum_gives_the_strategys_own_result_and_each_reply_is_read_once(
    driver, clock, monkeypatch
):
    model = PRETRAINED | {"count": np.array(5)}
    reads = counted(monkeypatch, checks, "read_short_form")
    second_reads = counted(monkeypatch, checks, "decode_opened")
    sums = counted(monkeypatch, summing.Sum, "mean")
    servers = []
    for options in ({}, {"kind": OWN[driver]}):
        monkeypatch.setattr("random.sample", lambda nodes, count: list(nodes)[:count])
        server = STRATEGIES[driver](uneven_fleet(clock), model, codec=Unbiased(rate=2), **options)
        servers.append(server.run(1))
    fast, slow = servers
    assert (len(reads), len(second_reads), len(sums)) == (6, 0, 1)
    assert fast.metrics == slow.metrics != {}
    assert list(fast.model) == list(slow.model)
    for name, tensor in slow.model.items():
        np.testing.assert_allclose(fast.model[name], tensor, atol=1e-6, strict=True)


def test_folded_replies_are_unfolded_once_however_many_there_are(clock, monkeypatch):
    model = {"weight": np.random.default_rng(0).normal(size=(1024, 1280)).astype("f4")}

    def train(model, node, job):
        step = np.random.default_rng(job).normal(0, 0.01, (1024, 1280))
        return {"weight": (model["weight"] + step).astype("f4")}

    unfoldings = counted(monkeypatch, summing, "unfolded")
    fleet = Fleet([Member(train=train) for _ in range(3)], clock)
    server = STRATEGIES["start"](fleet, model, codec=Adaptive(), downlink=Adaptive()).run(1)
    assert [entry.status for entry in server.ledger] == ["ok"] * 3
    assert len(unfoldings) == 1
