"""The integers alone: what their sum stands for, and when it is refused."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from m22_flwr import PayloadError, SettingsError
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.exchange.secure.instructions import plan_text, read_plan
from m22_flwr.exchange.secure.packing import Section, pack, unpack
from m22_flwr.exchange.secure.rotation import rotated, unrotated
from m22_flwr.exchange.secure.words import Words
from m22_flwr.planner.secure import Fault, Margin, plan_secure
from m22_flwr.planner.uplink import Aggregation
from tests.secure.federation import noise

MODEL = {"w": np.zeros((256, 256), np.float32), "b": np.zeros(256, np.float32)}
NODES = 8


def plan_for(model=MODEL, sizes=None, nodes=NODES, aggregation=Aggregation.MEAN, rates=()):
    known = {"rates": TensorRates(rates), "sizes": sizes or {}, "margin": Margin()}
    return plan_secure(model, aggregation, keys=(1, 1), nodes=nodes, weight=nodes, **known)


def summed(plan, trained, model=MODEL):
    """Each node's integers pass through bytes, and only their sum is decoded."""
    words, rng = Words(plan, model), np.random.default_rng(0)
    packed = [pack(words.encode(each, 1, rng), words.sections) for each in trained]
    total = sum(unpack(each, words.sections).astype(np.int64) for each in packed)
    return words.decode(total, len(trained))


def gaussian(size, seed=0):
    rng = np.random.default_rng(seed)
    return {name: size * rng.standard_normal(t.shape, np.float32) for name, t in MODEL.items()}


def test_bits_are_packed_plane_by_plane():
    integers = np.array([1, 2, 3, 0, 0, 0, 0, 7])
    assert pack(integers, [Section(8, 2)]) == bytes([0b10100001, 0b01100001])
    assert unpack(bytes([0b10100001, 0b01100001]), [Section(8, 2)]).tolist() == [
        1,
        2,
        3,
        *[0] * 4,
        3,
    ]
    with pytest.raises(PayloadError, match="has 3 bytes, not 2"):
        unpack(b"abc", [Section(8, 2)])


@given(st.integers(1, 5000))
def test_the_rotation_keeps_the_norm_and_can_be_undone(count):
    values = np.random.default_rng(count).standard_normal(count, np.float32)
    turned = rotated(values, 3)
    assert count <= len(turned) < 1.01 * count + 8
    assert np.linalg.norm(turned) == pytest.approx(np.linalg.norm(values), rel=1e-5)
    np.testing.assert_allclose(unrotated(turned, 3)[:count], values, atol=1e-5)


@pytest.mark.parametrize(("nodes", "bits"), [(3, 5), (8, 6), (100, 8), (1000, 10)])
def test_bits_grow_with_the_root_of_the_nodes(nodes, bits):
    assert plan_for(sizes={"w": 1}, nodes=nodes).bits == bits


def test_larger_tensors_are_sketched_more_and_only_for_a_mean():
    sides = {"small": 100, "middle": 200, "large": 512}
    model = {name: np.zeros((side, side), np.float32) for name, side in sides.items()}
    assert plan_for(model).ratios == {"small": 1, "middle": 2, "large": 3}
    assert plan_for(model, rates=(("large", "exact"),)).ratios == {"small": 1, "middle": 2}
    assert plan_for(model, aggregation=Aggregation.SENSITIVE).ratios == dict.fromkeys(model, 1)
    assert plan_for({"w": np.broadcast_to(np.float32(0), (5000, 5000))}).ratios == {"w": 8}


def test_a_private_plan_has_no_sketch_and_ignores_earlier_sums():
    plan = plan_for(aggregation=Aggregation.PRIVATE)
    assert plan.ratios == {}
    assert plan.steps == {"w": 2.38e-7, "b": 2.38e-7}
    assert plan_for(aggregation=Aggregation.PRIVATE, sizes={"w": 5, "b": 5}) == plan


def test_the_mean_is_unbiased_and_has_the_noise_of_the_sketch():
    trained = [gaussian(0.01, node) for node in range(NODES)]
    true = {name: np.mean([each[name] for each in trained], axis=0) for name in MODEL}
    mean = summed(plan_for(sizes=summed(plan_for(), trained).sizes), trained).model
    assert np.vdot(mean["w"], true["w"]) / np.sum(true["w"] ** 2) == pytest.approx(1, abs=0.02)
    assert noise(mean["w"], true["w"]) == pytest.approx(2 * 1.13 - 1, abs=0.05)
    np.testing.assert_allclose(mean["b"], true["b"], atol=2e-6)


def test_a_single_huge_value_does_not_wrap():
    spike = {"w": np.zeros((256, 256), np.float32), "b": MODEL["b"]}
    spike["w"][3, 5] = 1
    mean = summed(plan_for(sizes=summed(plan_for(), [spike] * NODES).sizes), [spike] * NODES)
    assert mean.model["w"][3, 5] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("turns", [1, -1, 2, 2**10, 2**23])
def test_a_wrap_is_refused_where_too_few_values_tell_how_far_it_went(turns, monkeypatch):
    monkeypatch.setattr("m22_flwr.exchange.secure.words._LEAST_JUDGED", 10**6)
    words = Words(plan_for(sizes={"w": 0.014}, nodes=1), MODEL)
    total = words.encode(gaussian(0.01), 1, np.random.default_rng(0))
    words_length, coarse = words.sections[0].length, words.sections[1]
    true = (total[words_length:] + 2**29) % 2**30 - 2**29
    assert not isinstance(words.decode(total, 1), Fault)
    true[777] += turns * 2**coarse.bits
    first_checksum = MODEL["b"].size + 1
    total[first_checksum : first_checksum + 4] = words._checksums(true)
    assert words.decode(total, 1) is Fault.WRAPPED


@pytest.mark.parametrize("growth", [1.5, 2, 2.5, 3, 5, 10, 100])
def test_a_sum_that_has_grown_is_right_or_refused(growth):
    update = gaussian(0.01 * growth)
    mean = summed(plan_for(sizes={"w": 0.01 * 2**0.5}), [update] * NODES)
    assert (mean is Fault.WRAPPED) == (growth > 3)
    assert mean is Fault.WRAPPED or noise(mean.model["w"], update["w"]) < 1.3


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
@pytest.mark.parametrize("name", MODEL)
def test_an_update_that_does_not_fit_spoils_the_sum(name, value):
    bad = gaussian(0.01)
    bad[name].flat[0] = value
    assert summed(plan_for(), [bad] + [gaussian(0.01)] * 7) is Fault.OUT_OF_RANGE


def test_frozen_tensors_and_masks_stay_as_they_are():
    mask = np.triu(np.full((8, 8), -np.inf, np.float32), 1)
    model = MODEL | {"frozen": gaussian(1)["w"], "mask": mask, "empty": np.zeros((0, 3))}
    mean = summed(plan_for(model), [model | gaussian(0.01)] * NODES, model)
    assert [name for name in model if not np.array_equal(mean.model[name], model[name])] == [*MODEL]


@pytest.mark.parametrize(
    "change",
    [{"bits": 21}, {"nodes": 0}, {"weight": float("nan")}, {"steps": {}}, {"ratios": {"x": 2}}],
)
def test_an_unsound_plan_is_refused(change):
    assert read_plan(plan_text(plan_for()), MODEL) == plan_for()
    with pytest.raises(SettingsError, match="plan for secure aggregation cannot be used"):
        read_plan(plan_text(replace(plan_for(), **change)), MODEL)
