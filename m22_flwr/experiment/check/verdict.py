"""Each metric's gap between the runs of a pair, and what follows from the gaps."""

import math
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from m22_flwr.experiment.check.criteria import Better, Criterion
from m22_flwr.experiment.check.runs import Run
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.paired.statistics import CONFIDENCE, PairedGap, paired_gap

Outcome: TypeAlias = Literal["passes", "unclear", "harms", "off"]

_BEST_TO_WORST: list[Outcome] = ["passes", "unclear", "harms"]
_LOOKS = 4
# Each look is another chance to pass by luck, so the looks share the error (Bonferroni).
_CONFIDENCE_OF_A_LOOK = 1 - (1 - CONFIDENCE) / _LOOKS
# Headers differ by a few bytes, so a smaller saving than this is none.
_LEAST_SAVING = 0.01
# A metric that ends below this share of its largest value is near zero.
_NEAR_ZERO = 0.05


def looks(seeds: int) -> list[int]:
    """Return the numbers of pairs after which to judge.

    One pair has an endless interval, so it uses none of the error. It shows what fails outright.
    """
    return sorted({1, *(seeds * 2**look for look in range(_LOOKS))})


@dataclass(frozen=True, kw_only=True)
class Gap(PairedGap):
    """One metric after the last round, over all seeds."""

    metric: str
    #: None for a metric that is shown, but not judged. The rest is as in `Criterion`.
    better: Better | None = None
    tolerance: float | None = None
    is_absolute: bool = False

    @property
    def criterion(self) -> Criterion | None:
        if self.better is None or self.tolerance is None:
            return None
        return Criterion(self.better, self.tolerance, self.is_absolute)

    @property
    def outcome(self) -> Outcome:
        """Whether the whole interval lies within the tolerance, or beyond it."""
        if self.tolerance is None:
            return "passes"
        allowed = self.tolerance * (1 if self.is_absolute else abs(self.exact) / 100)
        harm = self.difference if self.better == "lower" else -self.difference
        if not math.isfinite(self.compressed) or harm - self.difference_margin > allowed:
            return "harms"
        return "passes" if harm + self.difference_margin <= allowed else "unclear"

    def __str__(self) -> str:
        if not (math.isfinite(self.difference) and (self.is_absolute or self.exact == 0)):
            return super().__str__()
        margin = f" ± {self.difference_margin:.2g}" * math.isfinite(self.difference_margin)
        return f"{self.difference:+.3g}{margin}"


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One setting against the exact runs."""

    setting: str
    outcome: Outcome
    verdict: str
    #: How many pairs it rests on.
    seeds: int
    gaps: Sequence[Gap] = ()
    #: Means over the seeds.
    up_bytes: float = 0
    down_bytes: float = 0
    plain_bytes: float = 0


def pairing_fault(first: Run, again: Run, metrics: Iterable[str]) -> str | None:
    """Return what differs between two runs, if anything does."""
    if first.sampling != again.sampling:
        return "the sampled nodes"
    for metric in metrics:
        one, other = first.curves.get(metric, []), again.curves.get(metric, [])
        if len(one) != len(other) or not np.allclose(one, other, 1e-6, 0, equal_nan=True):
            return "the metrics"
    return None


def judge(
    setting: str, exact: Sequence[Run], ours: Sequence[Run], criteria: Mapping[str, Criterion]
) -> Finding:
    """Return the finding for runs that are paired by their places."""
    gaps = [_gap(metric, criteria.get(metric), exact, ours) for metric in exact[0].curves]
    up, down, plain = np.mean([(r.up_bytes, r.down_bytes, r.plain_bytes) for r in ours], axis=0)
    outcome, verdict = _by_metrics(gaps, exact[0], f"{plain / (up + down):.1f} times fewer bytes")
    if len(exact) > 1 and not any(
        pairing_fault(runs[0], run, criteria) for runs in (exact, ours) for run in runs
    ):
        verdict += (
            " Every seed gives the same result, as when an app fixes all its seeds, so this holds "
            "for those seeds alone."
        )
    failures = _by_failures(exact, ours)
    if failures and outcome != "harms":
        outcome, verdict = failures
    elif not failures and (reason := _why_off(exact, ours)):
        outcome, verdict = "off", f"Compression is off, so there is nothing to judge: {reason}"
    return Finding(
        setting=setting,
        outcome=outcome,
        verdict=verdict,
        seeds=len(ours),
        gaps=gaps,
        up_bytes=float(up),
        down_bytes=float(down),
        plain_bytes=float(plain),
    )


def _gap(metric: str, rule: Criterion | None, exact: Sequence[Run], ours: Sequence[Run]) -> Gap:
    before, after = ([run.last(metric) for run in runs] for runs in (exact, ours))
    found = paired_gap(before, after, _CONFIDENCE_OF_A_LOOK)
    if rule and not math.isfinite(found.exact):
        raise RunError(
            f"{metric} ends as {found.exact} in an exact run, so there is nothing to compare "
            "with. Make the app train without compression first."
        )
    return Gap(metric=metric, **(vars(rule) if rule else {}), **vars(found))


def _by_metrics(gaps: Sequence[Gap], exact: Run, saving: str) -> tuple[Outcome, str]:
    judged = [gap for gap in gaps if gap.criterion]
    worst = max(judged, key=lambda gap: _BEST_TO_WORST.index(gap.outcome))
    if worst.outcome == "passes":
        limits = " and ".join(dict.fromkeys(str(gap.criterion) for gap in judged))
        return "passes", f"It trains within {limits} of the exact run, on {saving}."
    change = f"{worst.metric} goes from {worst.exact:.4g} to {worst.compressed:.4g} ({worst})"
    if worst.outcome == "harms":
        verdict = f"It harms training: {change}, for {saving}."
    else:
        verdict = f"Too few seeds to tell whether it is within {worst.criterion}: {change}."
    largest = max(abs(value) for _, value in exact.curves[worst.metric])
    if not worst.is_absolute and abs(worst.exact) <= _NEAR_ZERO * largest:
        flag = f"--{worst.better} {shlex.quote(f'{worst.metric}=AMOUNT')}"
        verdict += f" The metric ends near zero. To allow an absolute gap, give {flag}."
    return worst.outcome, verdict


def _by_failures(exact: Sequence[Run], ours: Sequence[Run]) -> tuple[Outcome, str] | None:
    """Judge the lost replies, which the metrics can hide: a node that fails reports none."""
    before, after = ([run.failures for run in runs] for runs in (exact, ours))
    if sum(after) <= sum(before):
        return None
    first = max(ours, key=lambda run: run.failures).first_failure
    counts = (
        f"{sum(after)} trainings or evaluations fail with compression, and {sum(before)} without. "
        f"One of them is {first}"
    )
    gap = paired_gap(before, after, _CONFIDENCE_OF_A_LOOK)
    if not any(before) or gap.difference > gap.difference_margin:
        return "harms", f"It makes nodes fail: {counts}"
    return "unclear", f"Too few seeds to tell whether it makes nodes fail: {counts}"


def _why_off(exact: Sequence[Run], ours: Sequence[Run]) -> str | None:
    if all(run.plain == run.trainings - run.unused for run in ours):
        return "no node used M22. Write ClientApp(mods=[m22_mod])."
    before, after = (
        np.sum([(run.up_bytes, run.down_bytes) for run in runs], axis=0) for runs in (exact, ours)
    )
    if np.all(after >= (1 - _LEAST_SAVING) * before):
        return (
            "it sends as many bytes as the exact run. Give the strategy codec=Adaptive() and a "
            'quality other than "exact". A tiny model always travels exactly.'
        )
    return None
