"""A running statistic travels as finely as the layer that normalises by it needs."""

import numpy as np
import pytest

from m22_flwr import M22, M22Plus, TopKUniform
from m22_flwr.codecs.tensors.sensitivity import statistic_tolerances
from tests.codecs.models import label
from tests.reply.helpers import replied

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

WIDTH = 64


def batch_norms(numbered):
    """Six layers as torch lists them. The first has dead channels beside restless ones."""
    rng = np.random.default_rng(0)
    sent, trained = {}, {}
    for layer in range(6):
        deviation = np.ones(WIDTH) if layer else np.geomspace(0.003, 0.3, WIDTH)
        tensors = {
            "kernel": (rng.normal(size=(WIDTH, WIDTH, 3, 3)), 0.01),
            "weight": (np.ones(WIDTH), 0.01),
            "bias": (np.zeros(WIDTH), 0.01),
            "running_mean": (deviation, deviation * (0.03 if layer else 0.5)),
            "running_var": (deviation**2, deviation**2 * 0.06),
        }
        for role, (value, step) in tensors.items():
            name = str(len(sent)) if numbered else f"{layer}.{role}"
            sent[name] = value.astype(np.float32)
            trained[name] = (value + step * rng.normal(size=value.shape)).astype(np.float32)
    return trained, sent


@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize(
    "codec", [M22Plus(rate=0.08), M22(rate=0.15), TopKUniform(rate=0.15)], ids=label
)
def test_the_mean_of_a_nearly_dead_channel_is_right_to_a_share_of_its_deviation(codec, numbered):
    trained, sent = batch_norms(numbered)
    decoded = replied(codec, trained, sent)
    mean, variance = list(sent)[3:5]
    assert np.abs((decoded[mean] - trained[mean]) / np.sqrt(trained[variance])).max() < 0.1


def tolerances(means, variances, as_ratio=True):
    model = {"running_mean": np.array(means, float), "running_var": np.array(variances, float)}
    return statistic_tolerances(model, set(model if as_ratio else ()))


def test_the_unit_of_a_mean_is_the_root_of_the_harmonic_mean_of_the_variances():
    expected = {"running_mean": 1.6**0.5, "running_var": 2}
    assert tolerances([0, 0], [1, 4]) == pytest.approx(expected, rel=1e-3)


def test_statistics_that_say_nothing_of_their_layer_have_no_unit():
    assert tolerances([0, 0], [0, 0]) == {}
    assert tolerances([0, 0], [1, np.inf]) == {}
    assert tolerances([0, 0, 0], [1, 4]) == {}
    assert tolerances([0, 0], [1, 4], as_ratio=False) == {}


@pytest.mark.parametrize(("rate", "frozen"), [(3, True), (32, False)])
def test_a_refined_statistic_still_decodes_at_the_finest_precision(rate, frozen):
    trained, sent = batch_norms(numbered=False)
    trained["0.running_mean"][-1] += 3
    if frozen:
        trained |= {name: tensor for name, tensor in sent.items() if "kernel" in name}
    decoded = replied(M22Plus(rate=rate), trained, sent)
    np.testing.assert_allclose(decoded["0.running_mean"], trained["0.running_mean"], atol=1e-5)
