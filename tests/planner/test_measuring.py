"""P and C, measured on a quadratic for which both are known."""

import numpy as np
import pytest

from m22_flwr.planner.gauge import Gauge
from m22_flwr.planner.probe import Probe, Undoing, pooled, undoing
from m22_flwr.sketch.count import Buckets
from m22_flwr.sketch.linear import Sketch
from tests.reply.helpers import normal

SHAPE = (200, 256)
MODEL = {"w": normal(0, SHAPE)}
NODES = 4


def update_of(weights, node, share):
    """A step of size `share` on ½ |w − optimum|². Half of the way is common to all nodes."""
    optimum = MODEL["w"] + normal(1, SHAPE, 0.02) + normal([2, node], SHAPE, 0.02)
    return share * (optimum - weights)


def test_p_and_its_error_by_hand():
    # P = −⟨u, e⟩ / ⟨e, e⟩ = 2 / 4, and its error is the root of Σ (u e)², over ⟨e, e⟩.
    update, error = np.float32([-1, -1, 1, -1]), np.ones(4, np.float32)
    assert undoing({"w": update}, {"w": error}) == pytest.approx((0.5, 0.5))
    assert undoing({"w": 0 * update}, {"w": error}) is None
    assert undoing({"w": np.nan * update}, {"w": error}) is None


def test_a_tensor_counts_by_the_noise_that_it_will_get():
    errors = dict.fromkeys("ab", np.ones(4, np.float32))
    updates = {"a": -errors["a"], "b": errors["b"]}
    assert undoing(updates, errors, {"a": 3, "b": 1}).share == pytest.approx((3 - 1) / 4)


def test_measurements_count_by_their_precision():
    assert pooled([Undoing(0, 1), Undoing(1, 0.5)]) == pytest.approx((0.8, 5**-0.5))
    assert pooled([]) is None


@pytest.mark.parametrize("share", [0.001, 0.5, -0.2])
def test_a_nodes_probe_finds_p(share):
    probe = Probe(0.02, seed=0, model=MODEL, partners={})
    start = np.asarray(probe.added_to(MODEL["w"], "w"))
    found = probe.measure({"w": update_of(start, 0, share)})
    assert found.share == pytest.approx(share, abs=3 * found.error)
    assert found.error < 0.01 * abs(share)


def test_the_stated_error_is_the_scatter_of_the_probes():
    found = []
    for seed in range(60):
        probe = Probe(0.02, seed, MODEL, {})
        probe.added_to(MODEL["w"], "w")
        found.append(probe.measure({"w": update_of(MODEL["w"], 0, 0.1)}))
    assert np.std([each.share for each in found]) == pytest.approx(found[0].error, rel=0.25)


def test_the_rounding_of_the_model_serves_the_server_as_a_probe():
    errors = {"w": normal(3, SHAPE, 0.02).ravel()}
    gauge, start = Gauge(MODEL, errors), MODEL["w"] + errors["w"].reshape(SHAPE)
    for node in range(NODES):
        updates = {"w": update_of(start, node, 0.3)}
        gauge.add(1, updates, {}, (0, 0))
        gauge.add_undoing(None, updates, {})
    assert gauge.reading().undoing.share == pytest.approx(0.3, rel=0.03)


@pytest.mark.parametrize("way", ["exact", "noisy", "sketched"])
def test_c_and_the_gain_survive_unbiased_replies(way):
    gauge, sketch = Gauge(MODEL, {}), Sketch.at_random(Buckets("w", SHAPE, 4, key=0), rank=1)
    for node in range(NODES):
        update = update_of(MODEL["w"], node, 0.1)
        if way == "sketched":
            gauge.add(5, {}, {"w": sketch.project(update)}, (0, 0))
        else:
            noise = 2.0 * (way == "noisy")
            error = normal([4, node], SHAPE, noise**0.5 * update.std())
            gauge.add(5, {"w": update + error}, {}, (noise, 0))
    # Two updates share an energy of 1. Each has 2, and their mean 1 + 1/4.
    reading = gauge.reading()
    assert reading.agreement == pytest.approx(1 / 1.25, rel=0.04)
    assert reading.gain == pytest.approx(2 / NODES / 1.25, rel=0.04)
    assert reading.sizes["w"] == pytest.approx(0.002 * 1.25**0.5, rel=0.04)


def test_one_node_shows_no_agreement_and_a_weightless_one_nothing():
    gauge = Gauge(MODEL, {})
    gauge.add(0, {"w": update_of(MODEL["w"], 0, 0.1)}, {}, (0, 0))
    assert gauge.reading() is None
    gauge.add(1, {"w": update_of(MODEL["w"], 1, 0.1)}, {}, (0, 0))
    assert (gauge.reading().agreement, gauge.reading().gain) == (None, pytest.approx(1))
