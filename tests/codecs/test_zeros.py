"""Which zeros of a trained tensor are a mask, and which a codec has left by chance."""

import numpy as np
import pytest

from m22_flwr.codecs.tensors.structure.zeros import are_inherited

SHAPE = (600, 500)


def trained_and_received(seed, *, still, mask):
    """Training leaves the share `still` of the values alone, and holds a `mask` of this share."""
    rng = np.random.default_rng(seed)
    is_masked = rng.random(SHAPE) < mask
    received = np.where(is_masked | (rng.random(SHAPE) < 5e-4), 0, rng.standard_normal(SHAPE))
    moves = ~is_masked & (rng.random(SHAPE) >= still)
    return received + 0.01 * moves, received


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("still", [0.25, 0.75, 0.95])
def test_zeros_that_training_did_not_reach_are_inherited(still, seed):
    assert are_inherited(*trained_and_received(seed, still=still, mask=0))


@pytest.mark.parametrize(
    ("still", "mask"), [(0, 0.0005), (0.25, 0.001), (0.75, 0.002), (0.99, 0.05), (0.5, 0.9)]
)
def test_zeros_that_training_holds_are_not(still, mask):
    assert not are_inherited(*trained_and_received(0, still=still, mask=mask))


def test_zeros_that_training_makes_are_not():
    trained, received = trained_and_received(0, still=0.25, mask=0)
    assert not are_inherited(np.where(np.abs(trained) < 0.001, 0, trained), received)


def test_what_stays_of_a_tensor_that_began_at_zero_is_not():
    trained = 1.0 * (np.random.default_rng(0).random(SHAPE) > 0.002)
    assert not are_inherited(trained, np.zeros(SHAPE))


def test_zeros_in_the_unused_rows_of_an_embedding_are_inherited():
    _, received = trained_and_received(0, still=1, mask=0)
    received[:60] += 0.01  # Earlier rounds have moved the rows that are in use.
    trained = received.copy()
    trained[:60] += 0.01
    assert are_inherited(trained, received)
