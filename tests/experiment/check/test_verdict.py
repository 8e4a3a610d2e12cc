"""Gaps and verdicts, against values worked out by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest

from m22_flwr.experiment.check.criteria import Criterion
from m22_flwr.experiment.check.verdict import judge, looks
from m22_flwr.experiment.errors import RunError
from tests.experiment.check.made_up import compressed, exact

LOSS = {"server/x": Criterion("lower", 2)}


def finding(before, after, *criterion):
    pairs = [exact(server_x=x) for x in before], [compressed(server_x=x) for x in after]
    return judge("normal", *pairs, {"server/x": Criterion(*criterion)} if criterion else LOSS)


def test_pairs_see_a_gap_far_below_the_seeds_spread():
    found = finding([1.0, 2.0, 3.0], [1.01, 2.02, 3.015], "lower", 2.1)
    [gap] = found.gaps
    # The gaps are 0.5%, 1% and 0.75% of the mean. Student's factor for 1 - 5% / 4 is 8.860.
    assert (gap.exact, gap.exact_spread, gap.percent) == pytest.approx((2, 1, 0.75))
    assert gap.margin == pytest.approx(8.860 * 0.25 / math.sqrt(3), rel=1e-3)
    assert found.verdict == "It trains within 2.1% of the exact run, on 100.0 times fewer bytes."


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
    assert finding([1.0, 2.0, 3.0], ours, better, 2).outcome == outcome


def test_looking_again_and_again_does_not_pass_more_apps_by_luck():
    rng, passed = np.random.default_rng(0), 0
    for ours in rng.normal(1.02, 0.05, (600, 24)):  # The true harm is just the tolerance.
        outcomes = (finding([1.0] * n, ours[:n]).outcome for n in looks(3)[1:])
        passed += next((each for each in outcomes if each != "unclear"), None) == "passes"
    assert 0 < passed / 600 <= 0.03


@pytest.mark.parametrize(("ours", "outcome"), [(0.04, "harms"), (0.875, "passes")])
def test_an_app_that_fixes_its_seeds_gets_a_verdict_for_those_seeds(ours, outcome):
    found = finding([0.88] * 3, [ours] * 3, "higher", 2)
    assert found.outcome == outcome
    assert "holds for those seeds alone" in found.verdict


def test_with_fixed_seeds_the_chance_in_compression_still_counts():
    found = finding([0.88] * 3, [0.88, 0.86, 0.89], "higher", 2)
    assert found.outcome == "unclear"
    assert "those seeds alone" not in found.verdict


@pytest.mark.parametrize("before", [[1e-6, 2e-6, 3e-6], [0.0] * 3])
def test_a_metric_near_zero_takes_an_absolute_tolerance(before):
    after = [value + 1e-4 for value in before]
    relative = finding(before, after)
    assert relative.outcome == "harms"
    assert "give --lower server/x=AMOUNT" in relative.verdict
    assert finding(before, after, "lower", 1.1e-4, True).outcome == "passes"
    absolute = finding(before, after, "lower", 0.9e-4, True)
    assert (absolute.outcome, str(absolute.gaps[0])[:7]) == ("harms", "+0.0001")


@pytest.mark.parametrize("kind", ["unused", "failed_evaluations"])
@pytest.mark.parametrize(
    ("before", "after", "outcome"),
    [
        ([0, 0, 0], [0, 1, 0], "harms"),
        ([5, 9, 7], [30, 35, 32], "harms"),
        ([5, 9, 7], [5, 20, 7], "unclear"),
        ([5, 9, 7], [5, 9, 7], "passes"),
    ],
)
def test_good_metrics_do_not_excuse_nodes_that_fail(kind, before, after, outcome):
    pairs = (
        [replace(make(server_x=seed), **{kind: count}) for seed, count in enumerate(counts, 1)]
        for make, counts in ((exact, before), (compressed, after))
    )
    assert judge("normal", *pairs, LOSS).outcome == outcome


def test_a_setting_that_saves_nothing_is_not_passed():
    runs = [exact(server_x=value) for value in (1, 2, 3)]
    assert judge("normal", runs, runs, LOSS).outcome == "off"
    uplink_alone = [replace(run, up_bytes=10, down_bytes=9000) for run in runs]
    assert judge("normal", runs, uplink_alone, LOSS).outcome == "passes"


def test_an_exact_run_that_diverges_is_an_error():
    with pytest.raises(RunError, match="server/x ends as nan in an exact run"):
        finding([1.0, math.nan], [1.0, 1.0])
