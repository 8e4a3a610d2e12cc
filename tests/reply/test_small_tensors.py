"""The same values cost about the same in small tensors as in large ones."""

import numpy as np
import pytest

from m22_flwr import M22Plus, Unbiased
from m22_flwr.codecs.payload import opened
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.reply import encoding
from m22_flwr.reply.policy import Policy
from m22_flwr.reply.report import Report
from tests.reply.helpers import mean_square, normal, round_trip

LARGE = [(240, 450)] * 2
SMALL = [(8, 480 - i) for i in range(60)]
STEP = 0.002
POLICIES = {
    "up": Policy(),
    "up, with a tolerance": Policy(tolerance=0.01, keeps_structure=True),
    "down": Policy(least_error=True, shared=False),
}


def models(shapes):
    sent = {f"w{i}": normal([0, i], shape, 0.05) for i, shape in enumerate(shapes)}
    return {n: t + normal([1, i], t.shape, STEP) for i, (n, t) in enumerate(sent.items())}, sent


def bits_and_noise(shapes, codec, policy):
    model, sent = models(shapes)
    decoded, bits = round_trip(model, sent, codec, policy)
    return bits, np.mean([mean_square(decoded[name] - model[name]) for name in model]) / STEP**2


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("codec", [Unbiased(rate=0.3, seed=0), M22Plus(rate=0.3)], ids=repr)
def test_bytes_and_noise_are_alike(codec, policy):
    large, small = (bits_and_noise(shapes, codec, POLICIES[policy]) for shapes in (LARGE, SMALL))
    assert small == pytest.approx(large, rel=0.04)


def test_a_faint_tensor_is_not_pooled_with_strong_ones():
    model, sent = models(SMALL)
    model["w0"] = sent["w0"] + normal(2, SMALL[0], STEP / 100)
    decoded, _ = round_trip(model, sent, Unbiased(rate=1, seed=0), Policy())
    assert mean_square(decoded["w0"] - model["w0"]) < 10 * (STEP / 100) ** 2


def test_a_pool_reports_its_noise_without_a_decode(monkeypatch):
    monkeypatch.delattr(encoding, "decode_updates")
    (model, sent), codec = models(SMALL), Unbiased(rate=1, seed=0)
    payload = encoding.encode_model(
        encoding.route_model(model, sent, codec, Policy()), codec
    ).payload
    assert Report.unpack(opened(payload, sent).report).error == pytest.approx(0.55, rel=0.1)


def test_the_routes_into_a_part_do_not_starve_the_rest():
    model, sent = models([(16, 32)] * 200)
    policy = Policy(rates=TensorRates((("w1?", 1.0), ("w1??", 1.0), ("w[2-7]?", 1.0))))
    decoded, _ = round_trip(model, sent, Unbiased(rate=0.3, seed=0), policy)
    rest = [mean_square(decoded[f"w{i}"] - model[f"w{i}"]) for i in range(80, 100)]
    assert np.mean(rest) / STEP**2 < 4.2  # It is 3.1 at this rate with no overhead at all.
