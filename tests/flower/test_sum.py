"""Replies that are added up as they arrive give what the strategy itself would."""

import numpy as np
import pytest

from m22_flwr import Unbiased
from tests.flower.drivers import OWN, STRATEGIES
from tests.flower.federation import counted
from tests.flower.fleet import PRETRAINED, Fleet, Member


def uneven_fleet(clock):
    members = [Member(examples=count) for count in (1, 10, 100)]
    return Fleet([*members, Member(fails=True)], clock)


@pytest.mark.parametrize("driver", STRATEGIES)
def test_the_sum_gives_the_strategys_own_result_and_each_reply_is_read_once(
    driver, clock, monkeypatch
):
    model = PRETRAINED | {"count": np.array(5)}
    reads = counted(monkeypatch, Unbiased, "decompress")
    servers = []
    for options in ({}, {"kind": OWN[driver]}):
        monkeypatch.setattr("random.sample", lambda nodes, count: list(nodes)[:count])
        server = STRATEGIES[driver](uneven_fleet(clock), model, codec=Unbiased(rate=2), **options)
        servers.append(server.run(1))
    fast, slow = servers
    assert len(reads) == 6
    assert fast.metrics == slow.metrics != {}
    assert list(fast.model) == list(slow.model)
    for name, tensor in slow.model.items():
        np.testing.assert_allclose(fast.model[name], tensor, atol=1e-6, strict=True)
