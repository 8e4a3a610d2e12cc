"""Each metric's gap between the runs of a pair, and what follows from the gaps."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from m22_flwr.checks import suggestion
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.check.runs import Run
from m22_flwr.experiment.paired.statistics import PairedGap, paired_gap

Outcome: TypeAlias = Literal["passes", "unclear", "harms"]
Better: TypeAlias = Literal["higher", "lower"]

_WORDS: dict[Better, str] = {
    "lower": "loss|error|err|perplexity|ppl|mse|rmse|mae|mape|wer|cer|nll",
    "higher": "accuracy|acc|f1|auc|auroc|score|precision|recall|iou|miou|dice|r2|bleu|rouge|map",
}


@dataclass(frozen=True, kw_only=True)
class Gap(PairedGap):
    """One metric after the last round, over all seeds."""

    metric: str
    #: None for a metric that is shown, but not judged.
    better: Better | None

    @property
    def harm(self) -> float:
        """By how many percent the metric is worse."""
        return self.percent if self.better == "lower" else -self.percent

    def outcome(self, tolerance: float) -> Outcome:
        """Return whether the whole interval lies within `tolerance` percent of harm, or beyond."""
        has_diverged = math.isfinite(self.exact) and not math.isfinite(self.compressed)
        if has_diverged or self.harm - self.margin > tolerance:
            return "harms"
        return "passes" if self.harm + self.margin <= tolerance else "unclear"


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One setting against the exact runs."""

    setting: str
    outcome: Outcome
    verdict: str
    gaps: Sequence[Gap] = ()
    #: Means over the seeds.
    up_bytes: float = 0
    down_bytes: float = 0
    plain_bytes: float = 0


def directions(run: Run, higher: Sequence[str], lower: Sequence[str]) -> dict[str, Better]:
    """Return the metrics to judge: those that are named, or else those of evaluation."""
    named: dict[str, Better] = dict.fromkeys(higher, "higher")
    named |= dict.fromkeys(lower, "lower")
    found: dict[str, Better] = {}
    for name, better in named.items():
        matching = [m for m in run.curves if name in (m, m.partition("/")[2])]
        if not matching:
            raise SettingsError(f"The app reports no {name!r}. {suggestion(name, run.curves)}")
        found |= dict.fromkeys(matching, better)
    if found:
        return found
    found = {metric: guess for metric in run.curves if (guess := _guess(metric))}
    if not found:
        raise SettingsError(
            f"None of the app's metrics ({', '.join(run.curves) or 'it reports none'}) is known as "
            "a loss or an accuracy. Report one, or name one with --higher or --lower."
        )
    return {m: better for m, better in found.items() if not m.startswith("train/")} or found


def _guess(metric: str) -> Better | None:
    words = " ".join(re.findall(r"[a-z]+\d?", re.sub("(?<=[a-z])(?=[A-Z])", " ", metric).lower()))
    return next((b for b, known in _WORDS.items() if re.search(rf"\b({known})\d?\b", words)), None)


def pairing_fault(first: Run, again: Run, metrics: Mapping[str, Better]) -> str | None:
    """Return what differs between two exact runs, if anything does."""
    if first.initial_model != again.initial_model:
        return "the initial model"
    if first.sampling != again.sampling:
        return "the sampled nodes"
    is_same = (np.isclose(first.last(m), again.last(m), 1e-6, 0, equal_nan=True) for m in metrics)
    return None if all(is_same) else "the metrics"


def gap(metric: str, better: Better | None, exact: Sequence[Run], ours: Sequence[Run]) -> Gap:
    """Return the gap in a metric's last value."""
    found = paired_gap(*([run.last(metric) for run in runs] for runs in (exact, ours)))
    return Gap(metric=metric, better=better, **vars(found))


def judge(
    setting: str,
    exact: Sequence[Run],
    ours: Sequence[Run],
    metrics: Mapping[str, Better],
    tolerance: float,
) -> Finding:
    """Return the finding for runs that are paired by their places."""
    ignores_seeds = len(exact) > 1 and not any(pairing_fault(exact[0], r, metrics) for r in exact)
    if ignores_seeds:
        exact, ours = exact[:1], ours[:1]
    gaps = [gap(metric, metrics.get(metric), exact, ours) for metric in exact[0].curves]
    order: list[Outcome] = ["passes", "unclear", "harms"]
    judged = (each for each in gaps if each.better)
    worst = max(judged, key=lambda each: (order.index(each.outcome(tolerance)), each.harm))
    up, down, plain = np.mean([(r.up_bytes, r.down_bytes, r.plain_bytes) for r in ours], axis=0)
    outcome, change = worst.outcome(tolerance), f"{worst.metric} changes by {worst}"
    saving = f"{plain / (up + down):.1f} times fewer bytes"
    unclear = f"Too few seeds to tell whether it is within {tolerance:g}%: {change}"
    fixed = "but every seed gives the same run, so remove the seeds that the app fixes"
    remedy = fixed if ignores_seeds else "so raise --seeds"
    verdicts = {
        "passes": f"It trains within {tolerance:g}% of the exact run, on {saving}.",
        "harms": f"It harms training: {change}, for {saving}.",
        "unclear": f"{unclear}, {remedy}.",
    }
    return Finding(
        setting=setting,
        outcome=outcome,
        verdict=verdicts[outcome],
        gaps=gaps,
        up_bytes=float(up),
        down_bytes=float(down),
        plain_bytes=float(plain),
    )
