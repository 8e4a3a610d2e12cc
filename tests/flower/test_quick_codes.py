"""A very large whole model goes down in Huffman codes, to the nodes that can read them."""

import numpy as np
import pytest

from m22_flwr import Adaptive, PayloadError, Unbiased
from m22_flwr.bitstream.container import unpack
from m22_flwr.codecs.tensors.inputs import Update, Wishes
from m22_flwr.codecs.unbiased.runs import pack_run, unpack_run
from m22_flwr.flower import wire
from m22_flwr.references import coding
from m22_flwr.references.blob import Blob
from tests.flower.drivers import STRATEGIES
from tests.flower.federation import distance
from tests.flower.fleet import Fleet, Member, arrays_of

NOISE = np.random.default_rng(0).standard_normal(1 << 17, "f4")


def versions_of_whole_models(fleet):
    """Of the first that each node was sent."""
    found = {}
    for message in fleet.sent:
        data = arrays_of(message)[0].data
        is_newer = wire.key_of(message.content, wire.MODEL_STYPE) and data[3] > 1
        if is_newer and (whole := Blob.unpack(data).whole):
            found.setdefault(message.metadata.dst_node_id, unpack(whole).version)
    return found


def first_contact(members, clock, driver="start"):
    fleet = Fleet(members, clock)
    server = STRATEGIES[driver](fleet, codec=Adaptive(), downlink=Adaptive()).run(2)
    assert {entry.status for entry in server.ledger} == {"ok"}
    assert max(distance(call.model, server.jobs[call.job]) for call in fleet.calls) < 0.02
    return versions_of_whole_models(fleet)


@pytest.mark.parametrize("driver", STRATEGIES)
def test_only_a_very_large_model_takes_them(driver, clock, monkeypatch):
    assert first_contact([Member(), Member()], clock, driver) == {1: 2, 2: 2}
    monkeypatch.setattr(coding, "MOST_UNHURRIED_VALUES", 1000)
    assert first_contact([Member(), Member()], clock, driver) == {1: 3, 2: 3}


def test_a_released_node_beside_a_new_one_does_not_get_them(released, clock, monkeypatch):
    monkeypatch.setattr(coding, "MOST_UNHURRIED_VALUES", 1000)
    versions = first_contact([Member(), Member(library=released)], clock)
    assert versions[1] == 3
    assert versions.get(2, 2) == 2


@pytest.mark.parametrize(("rate", "is_deflated"), [(1, False), (4, True), (6, True), (12, False)])
def test_they_keep_the_budget_and_nearly_the_error(rate, is_deflated):
    errors, like, budget = {}, {"w": NOISE}, rate * len(NOISE) // 8
    for is_quick in (False, True):
        body = Unbiased(seed=1).compress(Update(like, Wishes(is_quick=is_quick)), budget)
        assert body.size <= budget
        assert body.values.startswith(b"\0") == (is_quick and is_deflated)
        errors[is_quick] = np.mean((Unbiased.decompress(body, like)["w"] - NOISE) ** 2)
    assert errors[True] < 1.2 * errors[False]


def test_a_deflated_run_of_another_length_is_refused():
    codes = np.rint(16 * NOISE[:1000]).astype(np.int8)
    run = pack_run(codes, 6, is_quick=True)
    np.testing.assert_array_equal(unpack_run(run, 1000), codes)
    for damaged, count in ((run, 999), (run, 1001), (run[:-1], 1000), (run + b"\1", 1000)):
        with pytest.raises(PayloadError):
            unpack_run(damaged, count)
