"""The brake, on a node whose round covers a known share of the way to its optimum."""

import numpy as np
import pytest

from m22_flwr.feedback.damping import damping, take_sample

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

OPTIMUM, FIRST, SECOND = np.random.default_rng(0).normal(size=(3, 80, 64))


def factor(share, repeats, second=SECOND):
    steps = [share * (OPTIMUM - model) for model in (FIRST, second)]
    marks = map(take_sample, (FIRST, second), steps)
    return damping(repeats * steps[1], steps[1], *marks)


@pytest.mark.parametrize(
    ("share", "repeats", "kept"),
    [(0.1, 5, 5), (0.25, 5, 3), (0.5, 5, 1), (1, 5, 0.5), (1, 0.4, 0.4), (1, -5, -5), (-1, 5, 5)],
)
def test_memory_and_the_new_step_together_stop_at_the_optimum(share, repeats, kept):
    assert factor(share, repeats) * repeats == pytest.approx(kept, rel=1e-4)


def test_a_model_that_has_not_moved_tells_nothing():
    assert factor(1, 5, second=FIRST) == 1


@pytest.mark.parametrize("shape", [(), (3,), (2048, 2)])
def test_a_mark_has_two_rows_of_at_most_2048_values(shape):
    tensor = np.ones(shape, np.float16).T
    assert take_sample(tensor, tensor).shape == (2, min(tensor.size, 2048))
