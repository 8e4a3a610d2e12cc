"""Beside what an error is judged, under `Policy.tolerance`."""

import numpy as np
import pytest

from m22_flwr import Unbiased
from m22_flwr.reply.matcher import Matcher
from m22_flwr.reply.policy import Policy
from tests.reply.helpers import mean_square, normal, round_trip

TOLERANCE = 0.01
WEIGHT = 0.1
SENT = {
    "weight": normal(0, (128, 256), WEIGHT),
    "small": normal(1, (32, 128), WEIGHT / 10),
    "zero": np.zeros((64, 64), np.float32),
    "bias": np.zeros(128, np.float32),
    "scale": np.ones(128, np.float32),
}


@pytest.mark.parametrize("scale", [1, 100])
def test_a_large_part_of_a_reply_does_not_excuse_its_error(scale):
    reply = {n: t + normal([9, i], t.shape, scale) for i, (n, t) in enumerate(SENT.items())}
    policy = Policy(tolerance=TOLERANCE)
    decoded, _ = round_trip(reply, SENT, Unbiased(rate=0.5, seed=0), policy)
    sizes = {"weight": WEIGHT, "small": WEIGHT / 10, "zero": WEIGHT, "bias": WEIGHT, "scale": 1}
    for name, size in sizes.items():
        assert mean_square(decoded[name] - reply[name]) < 3 * TOLERANCE * size**2, name


@pytest.mark.parametrize(
    ("name", "step", "spread"),
    [
        ("weight", 0.001, WEIGHT),
        ("weight", 5, WEIGHT),
        ("scale", 0.01, 1),
        ("zero", 0.01, 0.01),
        ("zero", 5, WEIGHT),
        ("bias", 0.01, 0.01),
        ("small", 0.04, 0.041),  # As LoRA's B grows in its first rounds.
        ("small", 5, WEIGHT / 10),
    ],
)
def test_the_spread_that_counts(name, step, spread):
    reply = SENT[name] + normal(7, SENT[name].shape, step)
    assert Matcher(SENT).match(name, reply, others=True).spread == pytest.approx(spread, rel=0.15)


def test_a_model_of_zeros_leaves_a_reply_its_own_spread():
    match = Matcher({"zero": SENT["zero"]}).match("zero", normal(0, (64, 64), 5), others=True)
    assert match.spread == pytest.approx(5, rel=0.1)
