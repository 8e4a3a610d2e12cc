"""A mean reply in integers, which the server and the nodes add to their models."""

import ml_dtypes
import numpy as np
import pytest

from m22_flwr.sketch.count import Buckets
from m22_flwr.sketch.layer import Layer, added, narrowed
from m22_flwr.sketch.linear import MOST_BASIS, MOST_FACTOR, MOST_RANK, Sketch
from tests.reply.helpers import mean_square, normal

SHAPE = (60, 96)
UPDATE = normal(0, SHAPE)


def layer_of(update=UPDATE, rank=2, key=0, spacing=0.01):
    sketch = Sketch.at_random(Buckets("w", SHAPE, 4, key), rank)
    return Layer.of(sketch, sketch.project(update), spacing)


def step_of(layer):
    return np.asarray(layer.added_to(np.zeros(SHAPE, np.float32)))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_its_noise_is_off_both_bases(scale):
    layer = layer_of(UPDATE * np.float32(scale))
    noise = step_of(layer) / scale - UPDATE
    assert mean_square(noise) == pytest.approx(3, rel=0.15)
    # White noise would have as much along a unit vector as in each value.
    assert mean_square(noise @ layer.sketch.unit_right) < 1e-3 * mean_square(noise)
    assert mean_square(layer.sketch.unit_left.T @ noise) < 1e-3 * mean_square(noise)


def test_it_is_unbiased():
    errors = np.array([step_of(layer_of(key=key, spacing=1)) - UPDATE for key in range(40)])
    assert mean_square(errors.mean(axis=0)) == pytest.approx(mean_square(errors) / 40, rel=0.1)
    assert np.mean(errors * UPDATE) == pytest.approx(0, abs=0.02)


def test_rounding_adds_a_twelfth_of_the_squared_spacing():
    fine, coarse = (step_of(layer_of(rank=0, spacing=spacing)) for spacing in (0.001, 1))
    assert mean_square(coarse - fine) / mean_square(fine) == pytest.approx(1 / 12, rel=0.1)


def test_an_embeddings_unused_rows_stay_as_they_are():
    update = UPDATE * (np.arange(60) % 5 == 0)[:, None]
    assert np.array_equal(step_of(layer_of(update)).any(axis=1), update.any(axis=1))


def test_an_update_of_zeros_adds_nothing():
    assert not step_of(layer_of(0 * UPDATE)).any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.float16, ml_dtypes.bfloat16])
@pytest.mark.parametrize("block", [17, 96, 1000])
def test_its_bits_do_not_depend_on_the_size_of_a_block(block, dtype, monkeypatch):
    layer, start = layer_of(rank=4), normal(1, SHAPE, 20).astype(dtype)
    at_once = np.asarray(layer.added_to(start))
    monkeypatch.setattr("m22_flwr.store.lazy.BLOCK", block)
    assert at_once.dtype == dtype
    assert np.asarray(layer.added_to(start)).tobytes() == at_once.tobytes()


def test_the_product_of_its_factors_is_exact_in_float32():
    assert 2 * MOST_RANK * MOST_BASIS * MOST_FACTOR <= 2**24
    sketch = layer_of().sketch
    codes = layer_of(UPDATE + normal(1, (60, 2), 1e6) @ sketch.unit_right.T).codes
    assert MOST_FACTOR / 4 < np.abs(codes.rows).max() <= MOST_FACTOR


@pytest.mark.parametrize(("dtype", "ulp"), [(np.float16, 2**-10), (ml_dtypes.bfloat16, 2**-7)])
def test_a_step_below_the_precision_of_16_bits_arrives_on_average(dtype, ulp):
    ones, step = np.ones(50_000, dtype), np.full(50_000, ulp / 8, np.float32)
    found = np.asarray(added(ones, [step], 1, ones, "seed")).astype(np.float64)
    assert set(found) == {1, 1 + ulp}
    assert np.mean(found > 1) == pytest.approx(1 / 8, abs=0.01)


@pytest.mark.parametrize(
    ("value", "dtype"), [(127, "i1"), (128, "i2"), (-129, "i2"), (2**15, "i4")]
)
def test_integers_take_the_narrowest_dtype(value, dtype):
    found = narrowed(np.float32([0, value]))
    assert (found.dtype, found.tolist()) == (dtype, [0, value])
