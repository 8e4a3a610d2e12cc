"""Strong directions: that they are found, when they are worth sending, and how they are kept."""

import numpy as np
import pytest

from m22_flwr.codecs.tensors.measures import energy
from m22_flwr.reply.strong import directions
from m22_flwr.reply.strong.factors import MOST_RANK, Factors, strongest
from m22_flwr.sketch.count import Fold, Slot, folded_shape, unfolded
from m22_flwr.references.steps import MOST_STEPS, Step, StepLog
from tests.flower.federation import directed

SHAPE = (600, 384)


def sent(update, fold=16):
    """The factors that the decoder gets, and the bytes of their section."""
    found, total = strongest(update)
    chosen = directions.choose({"w": found}, total, update.size / fold)
    section = directions.pack(chosen, {"w": update})
    return directions.unpack(section, {"w": update}).get("w"), len(section)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("shape", [SHAPE, (40, 4000), (5000, 40)])
def test_nearly_all_that_an_svd_would_take_out_is_found(shape, scale):
    update = directed(np.random.default_rng(0), shape) * np.float32(scale)
    found, total = strongest(update)
    best = np.linalg.svd(update.astype(np.float64), compute_uv=False)[:4]
    assert total == pytest.approx(energy(update), rel=1e-4)
    assert np.linalg.norm(found.left.astype(np.float64), axis=0)[:4] == pytest.approx(best, rel=0.1)


@pytest.mark.parametrize("fold", [4, 32, 512])
def test_a_white_update_pays_nothing(fold):
    assert sent(np.random.default_rng(0).standard_normal(SHAPE, "f4"), fold) == (None, 0)


def test_directions_take_out_more_noise_than_their_bits_would_in_the_fold():
    update = directed(np.random.default_rng(0), SHAPE, strength=0.8)
    factors, size = sent(update)
    rest, fold_bytes = energy(update - factors.left @ factors.right), 2 * update.size / 16 / 8
    assert factors.rank == 4
    assert rest / fold_bytes < 0.5 * energy(update) / (fold_bytes + size)


def test_a_row_that_did_not_move_stays_zero():
    update = directed(np.random.default_rng(0), SHAPE, strength=0.8)
    update[::3] = 0
    assert not sent(update)[0].left[::3].any()


def random_step(rng, *slots):
    shorts = {s: rng.standard_normal(folded_shape(SHAPE, s.fold, s.across), "f4") for s in slots}
    factors = Factors(rng.standard_normal((600, 3), "f4"), rng.standard_normal((3, 384), "f4"))
    return Step({"w": SHAPE}, shorts, {"w": factors})


def dense(step):
    parts = [unfolded(short, SHAPE, slot.key, "w") for slot, short in step.shorts.items()]
    return sum(map(np.asarray, [*parts, *(each.tensor(SHAPE) for each in step.factors.values())]))


@pytest.mark.parametrize(
    ("second", "count"),
    [
        (Slot("w", 12, 0), 1),
        (Slot("w", 24, 0), 1),
        (Slot("w", 6, 0), 1),
        (Slot("w", 16, 0), 2),
        (Slot("w", 12, 1), 2),
        (Slot("w", 12, 0, across=True), 2),
    ],
)
def test_steps_add_up_in_one_short_form_where_one_subspace_holds_the_other(second, count):
    rng = np.random.default_rng(0)
    first, later = random_step(rng, Slot("w", 12, 0)), random_step(rng, second)
    assert len(first.then(later).shorts) == count
    np.testing.assert_allclose(dense(first.then(later)), dense(first) + dense(later), atol=1e-4)


def test_directions_that_are_dropped_arrive_on_average():
    steps = [random_step(np.random.default_rng(0), Slot("w", 4, key)) for key in range(40)]
    errors = [dense(step.with_factors({})) - dense(step) for step in steps]
    assert energy(np.mean(errors, axis=0)) == pytest.approx(energy(errors[0]) / 40, rel=0.2)


def test_a_long_log_still_leads_from_the_base_and_from_recent_versions():
    rng, log, count = np.random.default_rng(0), StepLog(), MOST_STEPS + 8
    steps = [random_step(rng, Slot("w", 8, version // 20)) for version in range(count)]
    for version, step in enumerate(steps):
        log.add(version, step)
    assert [log.short_shares(since) for since in (0, 3, 30)] == [{"w": 1 / 4}, {}, {"w": 1 / 8}]
    recent = log.sum_after(30, {"w": SHAPE})
    np.testing.assert_allclose(dense(recent), sum(map(dense, steps[30:])), atol=1e-3)
    everything, true = log.sum_after(0, {"w": SHAPE}), sum(map(dense, steps))
    assert everything.factors["w"].rank <= MOST_RANK + 3 * MOST_STEPS
    assert np.sum(dense(everything) * true) / energy(true) == pytest.approx(1, abs=0.03)


def test_folding_across_rows_spreads_the_noise_of_a_heavy_row():
    update = np.zeros(SHAPE, "f4")
    update[7] = np.random.default_rng(0).standard_normal(384)
    for across, on_that_row in ((False, 11), (True, 0)):
        short = Fold.of(update, Slot("w", 12, 0, across)).sums
        error = np.asarray(unfolded(short, SHAPE, 0, "w")) - update
        assert energy(error) / energy(update) == pytest.approx(11, rel=0.4)
        assert energy(error[7]) / energy(update) == pytest.approx(on_that_row, rel=0.4)
