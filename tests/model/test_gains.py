"""The factor on a change that goes down."""

import pytest

from m22_flwr import M22Plus
from m22_flwr.codecs.tensors.measures import dot, energy
from m22_flwr.reply.policy import Policy
from tests.model.helpers import normal, round_trip

COPY = {"w": normal(0, (256, 512))}
STEP = normal(1, (256, 512), 0.01)


def pace_and_error(rate, keeps_pace):
    policy = Policy(least_error=True, keeps_pace=keeps_pace, shared=False)
    decoded, _ = round_trip({"w": COPY["w"] + STEP}, COPY, M22Plus(rate=rate), policy)
    arrived = decoded["w"] - COPY["w"]
    return dot(arrived, STEP) / energy(STEP), energy(arrived - STEP) / energy(STEP)


def test_the_least_error_lags_and_a_change_that_keeps_pace_does_not():
    pace, error = pace_and_error(1, keeps_pace=False)
    assert pace == pytest.approx(1 - error, abs=0.02)
    assert pace_and_error(1, keeps_pace=True) == pytest.approx((1, error / pace), abs=0.02)


def test_a_coarse_change_still_brings_the_copy_nearer():
    pace, error = pace_and_error(0.05, keeps_pace=True)
    assert pace < 0.2
    assert error < 1
