"""Top-K by a shortlist is top-K by a sort, and the guess at a budget's K is close."""

import numpy as np
import pytest

from m22_flwr import M22
from m22_flwr.codecs.topk.cost import count_for
from m22_flwr.codecs.topk.selection import Selector
from m22_flwr.reply.stored.description import describe

SIZE = 81_000  # The selector samples every fifth of so many values.
RNG = np.random.default_rng(0)
NORMAL = RNG.standard_normal(SIZE, np.float32)
IS_SAMPLED = np.arange(SIZE) % 5 == 0
VALUES = {
    "normal": NORMAL,
    "ties": np.rint(2 * NORMAL),
    "mostly zero": NORMAL * (RNG.random(SIZE) < 0.001),
    "subnormal": NORMAL * np.float32(1e-44),
    "a sample that is too large": np.where(IS_SAMPLED, 100 * NORMAL, NORMAL),
    "a sample of zeros": np.where(IS_SAMPLED, 0, NORMAL),
}


@pytest.mark.parametrize("values", VALUES.values(), ids=VALUES)
def test_any_k_in_any_order_is_that_of_a_stable_sort(values):
    starts = [0, 5, 70_000]
    selector = Selector(np.split(values, starts[1:]))
    order = np.argsort(-np.abs(values), kind="stable")
    assert selector.nonzero == np.count_nonzero(values)
    for share in (0, 0.1, 0.02, 0.6, 1, 0.3):
        count = max(round(share * selector.nonzero), 1)
        kept = selector.largest(count)
        positions = np.concatenate([k.positions + at for k, at in zip(kept, starts, strict=True)])
        assert np.array_equal(positions, np.sort(order[:count]))
        assert np.array_equal(np.concatenate([k.values for k in kept]), values[positions])
        least = abs(values[order[count - 1]])
        assert selector.with_ties(count) == np.count_nonzero(np.abs(values) >= least)


@pytest.mark.parametrize("size", [2_000, 10_000])
def test_the_guess_at_k_holds_where_the_large_values_cluster(size):
    rng = np.random.default_rng(0)
    weights = rng.standard_normal((300, 1000), np.float32) * rng.lognormal(size=(300, 1))
    weights = weights.astype(np.float32)
    count = count_for(Selector([weights.ravel()]), 1, size)
    sizes = describe(M22(keep=count / weights.size).encode({"w": weights}))
    assert sizes.position_bytes + sizes.value_bytes == pytest.approx(size, rel=0.02)
