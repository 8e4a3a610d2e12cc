"""The factor on a change that goes down."""

import pytest

from m22_flwr import M22Plus, Unbiased
from m22_flwr.codecs.tensors.measures import dot, energy
from m22_flwr.reply.policy import Policy
from tests.reply.helpers import normal, round_trip

COPY = {"w": normal(0, (256, 512))}
STEP = normal(1, (256, 512), 0.01)


@pytest.mark.parametrize("codec", [M22Plus(rate=1), Unbiased(rate=1, seed=0)], ids=repr)
def test_the_least_error_is_at_a_right_angle_to_what_arrives(codec):
    policy = Policy(least_error=True, shared=False)
    arrived = round_trip({"w": COPY["w"] + STEP}, COPY, codec, policy)[0]["w"] - COPY["w"]
    error = energy(arrived - STEP) / energy(STEP)
    assert 0.25 < error < 0.4
    assert dot(arrived, STEP) / energy(STEP) == pytest.approx(1 - error, abs=0.02)
