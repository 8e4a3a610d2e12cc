"""Folded updates, up and down."""

import pytest

from m22_flwr import Unbiased
from m22_flwr.codecs.payload import opened
from m22_flwr.codecs.tensors.measures import dot, energy
from m22_flwr.model import encoding
from m22_flwr.model.policy import Policy, Subspace
from m22_flwr.model.report import Report
from m22_flwr.model.subspace import unfolded
from tests.model.helpers import normal, round_trip

COPY = {"w": normal(0, (256, 512))}
STEP = unfolded(normal(1, (256, 128), 0.01), (256, 512), 5, "w")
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
