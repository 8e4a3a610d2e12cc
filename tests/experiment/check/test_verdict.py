"""Gaps and verdicts, against values worked out by hand."""

import math

import pytest

from m22_flwr import SettingsError
from m22_flwr.experiment.check.runs import Run
from m22_flwr.experiment.check.verdict import directions, judge


def run(model="", **metrics):
    curves = {name.replace("_", "/", 1): [(1, 9.0), (2, value)] for name, value in metrics.items()}
    return Run(curves, 10, 30, 4000, model, 0, 1, 0)


def finding(exact, ours, better="lower", tolerance=2):
    pairs = ([run(server_x=value) for value in values] for values in (exact, ours))
    return judge("normal", *pairs, {"server/x": better}, tolerance)


def test_pairs_see_a_gap_far_below_the_seeds_spread():
    found = finding([1.0, 2.0, 3.0], [1.01, 2.02, 3.015])
    [gap] = found.gaps
    # The gaps are 0.5%, 1% and 0.75% of the mean. Student's factor is 4.303.
    assert (gap.exact, gap.exact_spread, gap.percent) == pytest.approx((2, 1, 0.75))
    assert gap.margin == pytest.approx(4.303 * 0.25 / math.sqrt(3), rel=1e-3)
    assert found.verdict == "It trains within 2% of the exact run, on 100.0 times fewer bytes."


@pytest.mark.parametrize(
    ("ours", "better", "outcome"),
    [
        ([1.2, 2.2, 3.21], "lower", "harms"),
        ([1.2, 2.2, 3.21], "higher", "passes"),
        ([0.9, 2.1, 3.0], "lower", "unclear"),
        ([1.0, math.nan, 3.0], "higher", "harms"),
    ],
)
def test_the_whole_interval_decides(ours, better, outcome):
    assert finding([1.0, 2.0, 3.0], ours, better).outcome == outcome


def test_an_app_that_fixes_its_seeds_has_only_one_pair():
    found = finding([1.0] * 3, [1.001] * 3)
    assert found.outcome == "unclear"
    assert "remove the seeds that the app fixes" in found.verdict


def test_evaluation_is_judged_before_training_and_a_name_wins():
    both = run(server_top1Acc=1, evaluate_val_loss=1, train_loss=1, evaluate_terror=1)
    assert directions(both, [], []) == {"server/top1Acc": "higher", "evaluate/val_loss": "lower"}
    assert directions(run(train_loss=1), [], []) == {"train/loss": "lower"}
    assert directions(both, ["terror"], []) == {"evaluate/terror": "higher"}
    with pytest.raises(SettingsError, match="--higher"):
        directions(run(server_reward=1), [], [])
