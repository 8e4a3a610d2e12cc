"""The paper's codecs do what the paper says, at the cost that it says."""

import math

import numpy as np
import pytest

from m22_flwr import (
    M22,
    CountSketch,
    SettingsError,
    TinyScript,
    TopKFloat,
    TopKUniform,
    decode,
    design_quantizer,
)
from m22_flwr.codecs import codec_from_settings, float_count
from m22_flwr.reply.stored.description import describe
from tests.codecs.models import small_update, snr


def through(codec, **update):
    update = {name: np.asarray(values, np.float32) for name, values in update.items()}
    return decode(codec.encode(update), like=update)


def test_top_k_is_over_the_whole_model():
    decoded = through(TopKUniform(keep=0.5), a=[[9, -8], [7, 1]], b=[[2, -6], [0.5, 3]])
    assert decoded["a"].tolist() == [[9, -8], [9, 0]]
    assert decoded["b"].tolist() == [[0, -6], [0, 0]]


def test_equal_magnitudes_keep_exactly_k():
    signs = np.random.default_rng(0).choice([-1, 1], (2, 30, 30))
    decoded = through(M22(keep=0.6, m=0), a=signs[0], b=signs[1])
    assert [np.count_nonzero(tensor) for tensor in decoded.values()] == [900, 180]


def test_a_rate_keeps_all_of_equal_magnitudes_if_it_can():
    signs = np.random.default_rng(0).choice([-1, 1], (100, 100))
    assert np.count_nonzero(through(M22(rate=1.1, m=0), w=signs)["w"]) == signs.size


@pytest.mark.parametrize("m", [0, 2, 7])
def test_levels_are_the_design_for_the_fitted_law(m):
    values = np.random.default_rng(0).laplace(5, 3, (400, 400))
    levels = np.unique(through(M22(keep=1, bits=2, m=m), w=values)["w"])
    expected = design_quantizer(shape=1, m=m, bits=2).levels
    assert (levels - values.mean()) / values.std() == pytest.approx(expected, rel=0.07)


def test_dweibull_takes_a_shape_above_1_for_what_top_k_keeps():
    values = np.random.default_rng(0).standard_normal((300, 300))
    decoded = through(M22(keep=0.4, m=0, family="dweibull"), w=values)["w"]
    level = decoded.max() / values[decoded != 0].std()
    at_2, at_4 = (design_quantizer(family="dweibull", shape=c, bits=1).levels[1] for c in (2, 4))
    assert at_2 < level < at_4


def test_tinyscript_is_dweibull_with_m_0():
    ours = through(TinyScript(keep=0.6, bits=2), **small_update())
    theirs = through(M22(keep=0.6, bits=2, m=0, family="dweibull"), **small_update())
    assert np.array_equal(ours["head.weight"], theirs["head.weight"])


@pytest.mark.parametrize(
    "codec", [M22(keep=0.6), M22(rate=0.5, bits=3), TopKFloat(keep=1), TopKUniform(keep=0.001)]
)
def test_the_errors_that_the_encoder_tells_are_those_of_the_decode(codec):
    update = {name: t for name, t in small_update().items() if t.dtype == np.float32}
    body = codec.compress(update, codec.budget(float_count(update)))
    decoded = codec.decompress(body, update)
    errors = {n: np.square(t.ravel() - decoded[n]).sum() for n, t in update.items() if t.size}
    assert body.errors == pytest.approx(errors, rel=1e-3)


def test_small_floats_worked_out_by_hand():
    # E2M1 has 0.5, 1, 1.5, 2, 3, 4 and 6; E4M3 has three bits after the point, up to 448.
    assert through(TopKFloat(keep=1, bits=4), w=[[12, -5.2, 1.1]])["w"].tolist() == [[12, -6, 1]]
    assert through(TopKFloat(keep=1), w=[[448, -100.5, 1.1]])["w"].tolist() == [[448, -104, 1.125]]


def test_a_sketch_recovers_heavy_hitters_in_its_nominal_bits():
    values = np.random.default_rng(0).normal(0, 0.001, (100, 100)).astype(np.float32)
    values.flat[::500] = 1
    payload = CountSketch(keep=1, bits=3).encode({"w": values})
    assert describe(payload).value_bytes <= 3 * values.size / 8
    assert snr({"w": values}, decode(payload, like={"w": values})) > 10


def test_vectors_travel_finely_whatever_their_scale():
    update = small_update()
    decoded = decode(M22(keep=0.01).encode(update), like=update)
    for name in ("conv.bias", "norm.running_mean", "norm.running_var"):
        assert np.abs(decoded[name] - update[name]).max() < 2e-3 * update[name].std()


@pytest.mark.parametrize("bits", [1, 3])
def test_real_updates_cost_no_more_than_the_papers_formula(trained_update, bits):
    d = float_count(trained_update)
    kept = round(0.6 * d)
    positions = (math.lgamma(d + 1) - math.lgamma(kept + 1) - math.lgamma(d - kept + 1)) / math.log(
        2
    )
    vectors = sum(tensor.size for tensor in trained_update.values() if tensor.ndim == 1)
    payload = M22(keep=0.6, bits=bits).encode(trained_update)
    assert describe(payload).nominal_bits == kept * bits
    assert 8 * len(payload) <= 1.01 * (positions + kept * bits) + 16 * vectors + 8 * 2000


@pytest.mark.parametrize("bits", [1, 3])
@pytest.mark.parametrize("rate", [0.2, 0.3, 0.7, 1.2, 1.57, 2])
def test_real_updates_fill_the_budget_wherever_a_larger_k_could(trained_update, bits, rate):
    budget = rate * float_count(trained_update) / 8
    size = len(M22(rate=rate, bits=bits).encode(trained_update))
    assert size <= budget
    if size < 0.97 * budget:
        larger = [M22(keep=keep, bits=bits) for keep in (0.7, 0.8, 0.9, 1)]
        assert all(len(codec.encode(trained_update)) < 0.97 * budget for codec in larger)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"codec": "m22"}, "either keep"),
        ({"codec": "m22", "keep": 0.5, "rate": 1}, "either keep"),
        ({"codec": "m22", "keep": 0, "bits": 1.5, "m": True}, r"keep must.*bits must.*m must"),
        ({"codec": "m22", "rat": 1, "bits": 9}, r"'rat'\. Did you mean 'rate'.*bits must"),
        ({"codec": "m22plus", "rate": "0.3"}, "rate must be a number"),
        ({"codec": "m22plus", "rate": None}, "needs a rate"),
        ({"codec": "topk-float", "rate": 1, "bits": 3}, "8 or 4"),
        ({"codec": "m22+"}, "Did you mean 'm22'"),
    ],
)
def test_bad_settings_are_named_with_the_fix(settings, message):
    with pytest.raises(SettingsError, match=message):
        codec_from_settings(settings)
