"""Which metrics are judged, which way is better for each, and how much harm is allowed."""

import math
import re
import shlex
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from m22_flwr.checks import suggestion
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.check.runs import Run

Better: TypeAlias = Literal["higher", "lower"]

# The whole name must match: a part of one proves nothing, as in `neg_log_loss` or `accuracy_drop`.
_CERTAIN = re.compile(r"(?:(?:train|val|test|eval)[-_ /]?)?(loss|acc|accuracy)", re.IGNORECASE)


@dataclass(frozen=True)
class Criterion:
    """What a metric must do to pass."""

    better: Better
    #: By how much it may be worse: in percent of the exact run's value, or in its own units.
    tolerance: float
    is_absolute: bool = False

    def __str__(self) -> str:
        return f"{self.tolerance:g}" + ("" if self.is_absolute else "%")


def choose(
    runs: Sequence[Run], higher: Sequence[str], lower: Sequence[str], percent: float
) -> dict[str, Criterion]:
    """Return the metrics to judge: those that are named, and evaluation's loss and accuracy.

    `runs` begins with an exact one. A name is `METRIC`, or `METRIC=AMOUNT` with an absolute
    tolerance. Raises `SettingsError` if none is named, and the direction of a metric is in doubt.
    """
    named = _named(runs[0].curves, higher, lower, percent)
    if not named and (doubtful := without_direction(runs, named)):
        name = shlex.quote(doubtful[0].partition("/")[2])
        raise SettingsError(
            f"It is not certain whether higher or lower is better for {', '.join(doubtful)}. "
            f"Name each metric that matters, as in --higher {name} or --lower {name}."
        )
    certain = {m: Criterion(b, percent) for m in _final_metrics(runs[0]) if (b := _direction(m))}
    criteria = {m: each for m, each in (certain | named).items() if each.tolerance < math.inf}
    if not criteria:
        raise SettingsError(
            f"There is no metric to judge by (the app reports {', '.join(runs[0].curves) or 'none'}"
            "). Report a loss or an accuracy, or name a metric with --higher or --lower."
        )
    return criteria


def without_direction(runs: Sequence[Run], judged: Collection[str]) -> list[str]:
    """Return the other metrics that could show harm. One that never changes cannot."""
    return [
        metric
        for metric in _final_metrics(runs[0])
        if metric not in judged and not _direction(metric)
        if len({value for run in runs for _, value in run.curves.get(metric, [])}) > 1
    ]


def _final_metrics(run: Run) -> list[str]:
    """Return the metrics of evaluation, or those of training if the app does not evaluate."""
    return [metric for metric in run.curves if not metric.startswith("train/")] or list(run.curves)


def _direction(metric: str) -> Better | None:
    if match := _CERTAIN.fullmatch(metric.partition("/")[2]):
        return "lower" if match[1].lower() == "loss" else "higher"
    return None


def _named(
    metrics: Collection[str], higher: Sequence[str], lower: Sequence[str], percent: float
) -> dict[str, Criterion]:
    def called(name: str) -> list[str]:
        return [metric for metric in metrics if name in (metric, metric.partition("/")[2])]

    flags: dict[Better, Sequence[str]] = {"higher": higher, "lower": lower}
    found: dict[str, Criterion] = {}
    for better, texts in flags.items():
        for text in texts:
            name, criterion = text, Criterion(better, percent)
            if "=" in text and not called(text):
                name, _, amount = text.rpartition("=")
                criterion = Criterion(better, _amount(amount, f"--{better} {text}"), True)
            if not called(name):
                raise SettingsError(f"The app reports no {name!r}. {suggestion(name, metrics)}")
            for metric in called(name):
                if found.setdefault(metric, criterion) != criterion:
                    raise SettingsError(f"{metric} is named twice, in different ways. Keep one.")
    return found


def _amount(text: str, flag: str) -> float:
    try:
        amount = float(text)
    except ValueError:
        amount = math.nan
    if not amount >= 0:
        raise SettingsError(
            f"In {flag}, the tolerance must be a number of 0 or more, in the metric's own units."
        )
    return amount
