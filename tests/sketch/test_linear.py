"""The map that shortens an update: linear, unbiased, and with a known noise."""

import numpy as np
import pytest

from m22_flwr.bitstream.noise import random_signs
from m22_flwr.sketch.count import Buckets
from m22_flwr.sketch.linear import Sketch
from tests.reply.helpers import mean_square, normal

SHAPE = (60, 96)


def sketch_of(shape=SHAPE, ratio=4, rank=2, key=0, across=False):
    return Sketch.at_random(Buckets("w", shape, ratio, key, across), rank)


def through(sketch, update):
    return np.asarray(sketch.expand(sketch.project(update)))


def test_five_values_in_three_sums():
    buckets, signs = Buckets("w", (5,), ratio=2, key=7), random_signs(7, "fold:w", 5)
    sums = buckets.sketch(signs * np.float32([1, 2, 4, 8, 16]))
    assert sums.tolist() == [[1 + 8, 2 + 16, 4]]
    assert (signs * np.asarray(buckets.expand(sums))).tolist() == [9, 18, 4, 9, 18]


@pytest.mark.parametrize("block", [17, 100, 1 << 16])
@pytest.mark.parametrize(
    ("shape", "across"), [((7, 100), False), ((7, 100), True), ((9, 5), False)]
)
def test_the_sums_are_those_of_the_signed_pieces_whatever_the_blocks(
    shape, across, block, monkeypatch
):
    monkeypatch.setattr("m22_flwr.store.lazy.BLOCK", block)
    buckets, update = Buckets("w", shape, 3, 1, across), np.rint(normal(0, shape, 10))
    rows, width = buckets.sums_shape
    signed = (random_signs(1, "fold:w", update.size) * update.ravel()).reshape(rows, -1)
    padded = np.pad(signed, [(0, 0), (0, 3 * width - signed.shape[1])])
    assert np.array_equal(buckets.sketch(update), padded.reshape(rows, 3, width).sum(axis=1))


@pytest.mark.parametrize("shape", [SHAPE, (30, 8, 3, 3)])
@pytest.mark.parametrize("rank", [0, 3])
def test_the_map_is_linear(shape, rank):
    sketch, first, second = sketch_of(shape, rank=rank), normal(0, shape), normal(1, shape)
    summed = sketch.project(first).times(2).plus(sketch.project(second), -0.5)
    for found, expected in zip(summed, sketch.project(2 * first - 0.5 * second), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("rank", [0, 2])
def test_a_reply_is_unbiased_and_its_noise_is_the_ratio_less_one(rank):
    update = normal(0, SHAPE)
    errors = np.array([through(sketch_of(rank=rank, key=k), update) - update for k in range(50)])
    left_to_sketch = (1 - rank / SHAPE[1]) * mean_square(update)
    assert mean_square(errors) == pytest.approx(3 * left_to_sketch, rel=0.03)
    assert mean_square(errors.mean(axis=0)) == pytest.approx(mean_square(errors) / 50, rel=0.1)


def test_an_update_along_the_right_basis_has_no_noise():
    sketch = sketch_of()
    update = normal(0, (60, 2)) @ sketch.unit_right.T
    np.testing.assert_allclose(through(sketch, update), update, atol=1e-5)


def test_a_row_that_did_not_move_stays_zero():
    update = normal(0, SHAPE)
    update[::3] = 0
    assert np.array_equal(through(sketch_of(), update).any(axis=1), update.any(axis=1))


@pytest.mark.parametrize(("across", "on_that_row"), [(False, 1), (True, 0)])
def test_a_sketch_across_rows_spreads_the_noise_of_a_heavy_one(across, on_that_row):
    update = np.zeros(SHAPE, np.float32)
    update[7] = normal(0, 96)
    noise = np.square(through(sketch_of(rank=0, across=across), update) - update)
    assert noise[7].sum() / noise.sum() == pytest.approx(on_that_row)


def test_the_bases_find_a_low_rank_update_in_two_rounds():
    sketch, update = sketch_of(), normal(0, (60, 2)) @ normal(1, (2, 96))
    assert mean_square(through(sketch, update) - update) > 2 * mean_square(update)
    for _ in range(2):
        sketch = sketch.following(sketch.buckets, sketch.project(update), sketch.rank)
    # Bases are rounded to integers, which leaves 2% of the energy to a sketch of noise 3.
    assert mean_square(through(sketch, update) - update) < 0.1 * mean_square(update)
