"""Folded updates, up and down."""

import numpy as np
import pytest

from m22_flwr import Unbiased
from m22_flwr.codecs.payload import opened
from m22_flwr.codecs.tensors.measures import dot, energy
from m22_flwr.reply import encoding
from m22_flwr.reply.decoding import scaled
from m22_flwr.reply.policy import Policy, Subspace
from m22_flwr.reply.report import Report
from m22_flwr.sketch.count import Fold, Slot, unfolded, unfolded_energy
from tests.model.helpers import normal, round_trip

COPY = {"w": normal(0, (256, 512))}
STEP = np.asarray(unfolded(normal(1, (256, 128), 0.01), (256, 512), 5, "w"))
MODEL = {"w": COPY["w"] + STEP}
POLICY = Policy(least_error=True, tolerance=0.01, subspace=Subspace(key=5, folds={"w": 4}))
CODEC = Unbiased(rate=0.25, seed=0)


def test_an_update_in_the_subspace_arrives_unbiased():
    arrived = round_trip(MODEL, COPY, CODEC, POLICY)[0]["w"] - COPY["w"]
    assert dot(arrived, STEP) / energy(STEP) == pytest.approx(1, abs=0.02)
    # That is the noise of one bit for each folded value, and none from the fold.
    assert energy(arrived - STEP) / energy(STEP) == pytest.approx(0.53, abs=0.04)


def test_its_error_is_reported_without_a_decode(monkeypatch):
    monkeypatch.delattr(encoding, "decode_updates")
    payload = encoding.encode_model(encoding.route_model(MODEL, COPY, CODEC, POLICY), CODEC).payload
    assert Report.unpack(opened(payload, COPY).report).error == pytest.approx(0.53, rel=0.12)


def test_a_fold_that_is_taken_as_the_update_is_read_gives_the_same_payload():
    policy = Policy(subspace=Subspace(key=5, folds={"w": 4}))
    alone, read = (encoding.route_model(MODEL, COPY, CODEC, policy) for _ in range(2))
    assert np.asarray(encoding.folding_as_read(read, "w")) == pytest.approx(STEP, abs=1e-6)
    assert read.folds["w"].energy == pytest.approx(energy(STEP), rel=1e-4)
    assert encoding.encode_model(read, CODEC).payload == encoding.encode_model(alone, CODEC).payload


@pytest.mark.parametrize("exponent", [-200, -126, -3, 0, 120, 130])
def test_scaling_is_exact(exponent):
    values = np.float32(2.0 ** (-exponent // 2)) * normal(0, (100,))
    assert np.array_equal(scaled(values, exponent), np.ldexp(values, exponent))


@pytest.mark.parametrize("shape", [(8, 100), (7, 3), (1000,)])
@pytest.mark.parametrize("fold", [2, 3, 7])
def test_the_energy_inside_is_that_of_the_projection(shape, fold):
    update = normal(3, shape)
    short = Fold.of(update, Slot("w", fold, 5)).means()
    projection = unfolded(short, shape, 5, "w")
    assert dot(projection, update - projection) == pytest.approx(0, abs=1e-3)
    assert unfolded_energy(short, shape) == pytest.approx(energy(projection), rel=1e-5)
