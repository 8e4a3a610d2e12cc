"""The gain that keeps memory from lagging, and the brake that keeps it from overshooting."""

import numpy as np
import pytest

from m22_flwr import M22, M22Plus, SettingsError
from tests.flower.federation import LOW_RATE, Federation, Node, assert_same, to_record

TARGET = np.random.default_rng(0).normal(size=(96, 128)).astype(np.float32)
START = {"weight": np.zeros_like(TARGET)}


def drifting(model, node, config):
    return {"weight": model["weight"] + TARGET}


def converging(share):
    def train(model, node, config):
        return {"weight": model["weight"] + np.float32(share) * (TARGET - model["weight"])}

    return train


def trained(api, train, rounds, before_round=None, **options):
    federation = Federation(api, [Node(train)])
    if before_round:
        federation.before_round = lambda number: before_round(federation.contexts[1].state)
    return federation.train(federation.wrap(**{"codec": LOW_RATE} | options), rounds, START)


@pytest.mark.parametrize("share", [0.5, 1])
@pytest.mark.parametrize(
    "options", [{}, {"memory": 1}, {"memory": 1, "codec": M22(m=0, rate=0.3)}], ids=str
)
def test_a_node_that_trains_to_convergence_does_not_wind_its_memory_up(api, share, options):
    """Without the brake, the error ends at 1 to 1,000 times what it was at the start."""
    model = trained(api, converging(share), 20, **options)
    assert np.mean((model["weight"] - TARGET) ** 2) < 0.15


def test_the_default_gain_makes_up_for_the_delay_of_memory(api):
    def progress(**options):
        return np.mean(trained(api, drifting, 8, **options)["weight"] * TARGET)

    assert 1.2 * progress(memory=1) < progress() < 8  # Without compression it is 8.


def test_a_named_weight_has_no_gain_unless_that_is_named_too(api):
    assert_same(trained(api, drifting, 3, memory=1), trained(api, drifting, 3, memory_gain=0))
    assert_same(trained(api, drifting, 3, memory=1, memory_gain=0.6), trained(api, drifting, 3))


def test_the_gain_vanishes_at_a_high_rate(api):
    model = trained(api, drifting, 4, codec=M22Plus(rate=8))
    np.testing.assert_allclose(model["weight"], 4 * TARGET, atol=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"memory_gain": 1.5},
        {"memory_gain": "high"},
        {"memory_gain": 0.5, "memory": 0},
        {"memory_gain": 0.5, "memory_placement": "model"},
    ],
    ids=str,
)
def test_a_gain_that_cannot_work_is_refused(api, options):
    with pytest.raises(SettingsError, match="memory_gain"):
        Federation(api, [Node()]).wrap(codec=LOW_RATE, **options)


@pytest.mark.parametrize("junk", [np.ones(3, np.float32), np.ones((2, 2048), np.uint8)])
def test_unsound_samples_count_as_none_and_the_memory_is_still_carried(junk):
    def with_samples(samples):
        def spoil(state):
            if "m22.memory" in state:
                state["m22.memory-marks"] = to_record(samples)

        return trained("message", converging(1), 4, spoil)["weight"]

    unbraked = with_samples({})
    np.testing.assert_array_equal(with_samples({"weight": junk}), unbraked)
    for options in ({}, {"memory": 0}):
        assert (unbraked != trained("message", converging(1), 4, **options)["weight"]).any()
