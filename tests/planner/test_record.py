"""What the planner learns from the projections of a round."""

import numpy as np
import pytest

from m22_flwr.bitstream.noise import random_signs
from m22_flwr.planner.projections import project
from m22_flwr.planner.record import Record, Sample, updated

RNG = np.random.default_rng(0)


def noise(scale=1.0):
    return RNG.normal(0, scale, (300, 200)).astype("f4")


def after(updates, errors, weights=None, record=None, fold=1):
    weights = weights or [1.0] * len(updates)
    samples = [
        Sample(weight=weight, stated=project({"w": update}), moving=update.size)
        for update, weight in zip(updates, weights, strict=True)
    ]
    arrived = sum(w * (u + e) for u, e, w in zip(updates, errors, weights, strict=True))
    return updated(record or Record(), samples, project({"w": arrived}), 1.0, fold)


@pytest.mark.parametrize("kind", ["noise", "low rank"])
def test_projections_keep_energies(kind):
    update = noise() if kind == "noise" else np.outer(noise()[:, 0], noise()[0])
    assert np.sum(project({"w": update}) ** 2) == pytest.approx(np.sum(update**2), rel=0.3)


@pytest.mark.parametrize("block", [100, 251, 777, 1 << 16])
@pytest.mark.parametrize("size", [1, 250, 251, 502, 3000])
def test_projections_are_the_signed_sum_of_the_rows_whatever_the_blocks(block, size, monkeypatch):
    monkeypatch.setattr("m22_flwr.store.lazy.BLOCK", block)
    update = np.arange(size, dtype="f4") % 17 + 1
    rows = np.append(update, np.zeros(-size % 251)).reshape(-1, 251)
    assert np.array_equal(project({"w": update}), random_signs(0, "projection:w", len(rows)) @ rows)


def test_noise_is_measured_against_the_aggregate():
    common, mask = noise(), noise(100)
    agreeing = after([common] * 4, [noise(2) for _ in range(4)])
    assert (agreeing.noise_gain, agreeing.training_noise) == pytest.approx((0.25, 0), abs=1e-6)
    assert agreeing.noise == pytest.approx(1, rel=0.3)
    apart = after([noise() for _ in range(4)], [noise(2) for _ in range(4)])
    assert (apart.noise_gain, apart.training_noise, apart.noise) == pytest.approx(
        (1, 1, 4), rel=0.3
    )
    cancelling = after([common + mask, common - mask], [noise(100), noise(100)])
    assert (cancelling.noise_gain, cancelling.noise) == pytest.approx((5000, 5000), rel=0.3)


@pytest.mark.parametrize(
    ("fault", "weight"), [(1e6, 1.0), (np.nan, 1.0), (np.inf, 1.0), (2.0, 0.0), (-1.0, np.nan)]
)
def test_one_node_that_is_faulty_or_has_no_weight_moves_nothing(fault, weight):
    common = noise()
    updates, errors = [common + noise() for _ in range(4)], [noise() for _ in range(4)]
    healthy = after(updates, errors)
    with np.errstate(all="ignore"):
        found = after([*updates, fault * noise()], [*errors, 0], [1.0] * 4 + [weight])
    for name in ("noise_gain", "training_noise", "moving", "nodes"):
        assert getattr(found, name) == pytest.approx(getattr(healthy, name))
    assert found.noise is None or found.noise == pytest.approx(healthy.noise)


def test_nodes_count_as_the_strategy_weighs_them():
    common = noise()
    record = after([common] * 3, [0] * 3, [98.0, 1.0, 1.0])
    assert (record.noise_gain, record.nodes) == pytest.approx((0.96, 1.04), rel=0.01)


def test_training_that_undoes_the_last_error_is_seen_and_other_training_is_not():
    error = noise(2)
    record = after([noise()], [error])
    assert after([noise() - 0.5 * error], [0], record=record).pushback == pytest.approx(
        0.37, abs=0.1
    )
    assert after([noise()], [0], record=record).pushback == 0


def test_a_model_that_stalls_in_its_subspace_is_seen():
    inside = RNG.random((300, 200)) < 1 / 8
    record, asked = Record(), noise()
    paces = []
    for _ in range(6):
        record = after([asked], [8 * inside * asked - asked], record=record, fold=8)
        paces.append(record.pace)
        asked = asked * ~inside  # What lay inside is done.
    assert paces[0] == pytest.approx(1, rel=0.3)
    assert paces[-1] < 0.1
