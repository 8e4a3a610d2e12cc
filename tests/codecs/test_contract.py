"""What every codec promises."""

import dataclasses

import ml_dtypes
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

from m22_flwr import BudgetError, UpdateError, decode
from m22_flwr.codecs import codec_from_settings, float_count
from m22_flwr.reply.stored.description import describe
from tests.codecs.models import CODECS, LOSSY, WITH_RATE, label, layout, small_update, snr, weights

every_codec = pytest.mark.parametrize("codec", CODECS, ids=label)
every_rate = pytest.mark.parametrize("codec", WITH_RATE, ids=label)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def cosine(a, b):
    a, b = (np.asarray(x, np.float64).ravel() for x in (a, b))
    a, b = a / np.abs(a).max(), b / np.abs(b).max()
    return a @ b / np.sqrt((a @ a) * (b @ b))


def least_cosine(codec):
    return 0.15 if codec.name == "count-sketch" else 0.6


@every_codec
def test_the_update_comes_back_in_its_layout_and_direction(codec):
    update = small_update()
    decoded = decode(codec.encode(update), like=update)
    assert layout(decoded) == layout(update)
    assert decoded["norm.num_batches_tracked"] == 79
    assert cosine(decoded["head.weight"], update["head.weight"]) > least_cosine(codec)
    for name in ("conv.bias", "norm.running_mean", "norm.running_var"):
        assert cosine(decoded[name], update[name]) > 0.97
    assert all(tensor.flags.writeable for tensor in decoded.values())


@every_codec
def test_encoding_is_repeatable_in_any_order_and_leaves_the_input_alone(codec):
    update = small_update()
    payload = codec.encode(update)
    assert all(np.array_equal(update[name], t) for name, t in small_update().items())
    backward = dict(reversed(update.items()))
    assert codec.encode(backward) == payload
    assert list(decode(payload, like=backward)) == list(backward)


@every_codec
def test_how_an_array_lies_in_memory_changes_nothing(codec):
    update = small_update()
    awkward = {name: np.array(tensor, order="F") for name, tensor in update.items()}
    awkward["head.weight"] = np.repeat(update["head.weight"], 2, axis=1)[:, ::2]
    awkward["conv.bias"] = update["conv.bias"].astype(">f4")
    for tensor in awkward.values():
        tensor.flags.writeable = False
    assert codec.encode(awkward) == codec.encode(update)
    assert layout(decode(codec.encode(awkward), like=awkward)) == layout(awkward)


@every_codec
def test_every_dtype_travels_and_integers_exactly(codec):
    rng = np.random.default_rng(0)
    floats = (np.float16, np.float32, np.float64, ml_dtypes.bfloat16)
    update = {np.dtype(dtype).name: weights(rng, 30, 40).astype(dtype) for dtype in floats}
    exact = {"mask": rng.random((3, 5)) < 0.5, "none": np.zeros((0, 2), np.int16)}
    for dtype in (np.int8, np.uint8, np.int32, np.int64, np.uint64):
        exact[dtype.__name__] = np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype)
    codec = codec.with_rate(3) if codec in WITH_RATE else codec
    decoded = decode(codec.encode(update | exact), like=update | exact)
    assert layout(decoded) == layout(update | exact)
    assert all(np.array_equal(decoded[name], exact[name]) for name in exact)
    assert all(cosine(decoded[name], update[name]) > least_cosine(codec) for name in update)


@every_codec
def test_zero_constant_empty_and_one_value_tensors(codec):
    update = small_update() | {
        "zero": np.zeros((20, 20), np.float32),
        "zero.bias": np.zeros(20, np.float32),
        "constant": np.full((8, 9), 0.25, np.float32),
        "constant.bias": np.full(8, -3, np.float32),
        "empty": np.zeros((0, 4), np.float32),
        "scalar": np.array(0.5, np.float32),
        "single": np.array([[-0.5]], np.float32),
    }
    decoded = decode(codec.encode(update), like=update)
    assert layout(decoded) == layout(update)
    assert not decoded["zero"].any()
    assert not decoded["zero.bias"].any()
    precise = [] if codec.name == "count-sketch" else ["constant", "single"]
    for name in ["constant.bias", "scalar", *precise]:
        assert decoded[name] == pytest.approx(update[name], rel=0.1)


@every_codec
def test_an_update_of_zeros_stays_zeros(codec):
    update = {name: np.zeros_like(tensor) for name, tensor in small_update().items()}
    assert not any(tensor.any() for tensor in decode(codec.encode(update), like=update).values())


@pytest.mark.parametrize("codec", LOSSY, ids=label)
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_of_an_update_does_not_matter(codec, scale):
    update = {name: t for name, t in small_update().items() if t.ndim > 1}
    scaled = {name: tensor * np.float32(scale) for name, tensor in update.items()}
    plain, extreme = (snr(u, decode(codec.encode(u), like=u)) for u in (update, scaled))
    assert extreme == pytest.approx(plain, abs=0.5)


@every_rate
def test_one_long_vector_is_compressed_like_any_weights(codec):
    update = {"flat": np.random.default_rng(0).laplace(size=20_001).astype(np.float32)}
    payload = codec.encode(update)
    assert describe(payload).sections["vectors"] == 0
    assert cosine(decode(payload, like=update)["flat"], update["flat"]) > least_cosine(codec)


@every_rate
def test_many_tiny_tensors_fit_a_budget_and_arrive(codec):
    rng = np.random.default_rng(0)
    update = {f"t{i}": rng.normal(size=(2, 3) if i % 2 else 5) for i in range(600)}
    payload = codec.with_rate(4).encode(update)
    assert 8 * len(payload) <= 4 * float_count(update)
    decoded = decode(payload, like=update)
    whole = [np.concatenate([t.ravel() for t in u.values()]) for u in (update, decoded)]
    assert cosine(*whole) > least_cosine(codec) / 2


@every_codec
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_nan_and_infinity_are_refused_by_name(codec, bad):
    update = small_update()
    update["conv.bias"][3] = bad
    with pytest.raises(UpdateError, match=r"'conv\.bias' holds NaN or infinity"):
        codec.encode(update)


@pytest.mark.parametrize(
    ("update", "message"),
    [
        ([np.zeros(3)], "mapping from names"),
        ({0: np.zeros(3)}, "must be a string"),
        ({"z": np.zeros(3, complex)}, "'z' has dtype complex128"),
        ({"ragged": [[1], [2, 3]]}, "'ragged' is no array"),
        ({"huge": np.full((99, 99), 1e200)}, "'huge' changes by 1e\\+200"),
    ],
)
def test_what_is_no_update_is_refused_with_the_reason(update, message):
    with pytest.raises(UpdateError, match=message):
        LOSSY[0].encode(update)


@every_rate
@pytest.mark.parametrize("rate", [0.2, 0.5, 1.3])
def test_a_payload_fills_its_budget_and_never_exceeds_it(codec, rate):
    rng = np.random.default_rng(1)
    update = small_update() | {"wide.weight": weights(rng, 64, 50, 3, 3)}
    used = 8 * len(codec.with_rate(rate).encode(update)) / (rate * float_count(update))
    assert 0.97 <= used <= 1


@every_rate
def test_a_budget_error_names_the_smallest_rate_that_works(codec):
    update = small_update()
    with pytest.raises(BudgetError, match="smallest rate that works") as refusal:
        codec.with_rate(0.01).encode(update)
    least = refusal.value.smallest_rate
    assert f"is {least:g}." in str(refusal.value)
    assert 8 * len(codec.with_rate(least).encode(update)) <= least * float_count(update)
    with pytest.raises(BudgetError):
        codec.with_rate(0.98 * least).encode(update)


@every_rate
def test_a_model_that_no_rate_can_serve_is_told_what_to_use(codec):
    with pytest.raises(BudgetError, match="Uncompressed"):
        codec.check({"w": np.zeros(2)})


@every_codec
def test_a_codec_is_frozen_keyword_only_and_rebuilt_from_its_settings(codec):
    assert codec_from_settings(codec.settings()) == codec
    with pytest.raises(dataclasses.FrozenInstanceError):
        codec.rate = 1
    with pytest.raises(TypeError):
        type(codec)(1)


@every_rate
@settings(max_examples=15)
@given(
    st.lists(npst.array_shapes(min_dims=0, max_dims=5, min_side=0, max_side=9), max_size=5),
    st.floats(0.05, 40),
    st.sampled_from(["normal", "standard_cauchy", "poisson"]),
)
def test_any_shapes_at_any_rate_keep_the_budget_or_are_refused(codec, shapes, rate, law):
    draw = getattr(np.random.default_rng(0), law)
    update = {str(i): np.asarray(draw(size=shape), np.float32) for i, shape in enumerate(shapes)}
    try:
        payload = codec.with_rate(rate).encode(update)
    except BudgetError:
        assert rate * float_count(update) < 8 * 70
    else:
        assert 8 * len(payload) <= rate * float_count(update)
        assert layout(decode(payload, like=update)) == layout(update)
