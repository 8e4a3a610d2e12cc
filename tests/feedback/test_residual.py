"""The arithmetic of memory, on values worked out by hand."""

import numpy as np
import pytest

from m22_flwr.codecs.tensors.measures import step_lengths
from m22_flwr.feedback.residual import (
    MAX_STEPS,
    add_to_model,
    carry_over,
    dropped,
    pack_residual,
    unpack_residual,
)


def vector(*values, dtype=np.float32):
    return {"w": np.array(values, dtype)}


def stored(*values):
    return {"w": pack_residual(np.array(values))}


def residual(decoded, carry=None):
    """For a step of (3, 4), whose length is 5, from (1, 1)."""
    meant = vector(3, 4)["w"] + (carry["w"] if carry else 0)
    return unpack_residual(dropped(meant, decoded["w"] - 1, 5)).tolist()


def test_the_residual_is_what_was_meant_less_what_was_decoded():
    assert residual(vector(1, 5)) == [3, 0]
    assert residual(vector(1, 5), carry=vector(1, -1)) == [4, -1]


def test_a_tensor_that_was_dropped_whole_is_kept_whole():
    assert residual(vector(1, 1), carry=vector(3, 4)) == [6, 8]


def test_an_overshoot_is_remembered_for_at_most_one_step():
    assert residual(vector(13, 17)) == pytest.approx([-3, -4])


def test_the_residual_is_bounded_by_the_step():
    kept = residual(vector(1, 1), carry=vector(3000, 4000))
    assert kept == pytest.approx([3 * MAX_STEPS, 4 * MAX_STEPS])


@pytest.mark.parametrize(("value", "kept"), [(1 + 2**-9, 1), (-1 - 3 * 2**-9, -1 - 2**-7), (0, 0)])
def test_a_residual_is_rounded_to_the_nearest_bfloat16(value, kept):
    assert unpack_residual(pack_residual(np.array(value, np.float32))) == kept


def test_a_spike_is_cut_to_the_scale_of_the_next_step():
    step = vector(1, 0)["w"]
    assert carry_over(vector(3, 4)["w"], step, 1, 0).tolist() == [4, 4]
    assert carry_over(vector(0, 1e6)["w"], step, 1, 0) == pytest.approx([1, MAX_STEPS])


@pytest.mark.parametrize(("owed", "added"), [(0, 0), (1, 0.25), (3, 0.45)])
def test_the_gain_follows_the_share_that_is_overdue(owed, added):
    carry = carry_over(vector(0, owed)["w"], vector(1, 0)["w"], 1, 0.5)
    assert carry == pytest.approx([1 + added, owed])


def test_half_precision_steps_do_not_overflow():
    assert step_lengths(vector(60000, dtype="f2"), vector(-60000, dtype="f2")) == {"w": 120000}


def test_the_start_of_training_keeps_its_dtype():
    start = add_to_model(vector(1, 2, dtype="f2"), stored(2, 4), 0.5)
    np.testing.assert_array_equal(start["w"], np.array([2, 4], "f2"), strict=True)
