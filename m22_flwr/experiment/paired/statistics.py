"""A figure over seeds, and the gap between runs that differ only in their compression."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import t as student

CONFIDENCE = 0.95


def deviation(values: Sequence[float]) -> float:
    """Return the sample standard deviation. It is NaN for one value, and for diverged runs."""
    mean = sum(values) / len(values)
    if len(values) == 1 or not math.isfinite(mean):
        return math.nan
    return math.hypot(*(value - mean for value in values)) / math.sqrt(len(values) - 1)


def spread(values: Sequence[float], digits: int, sign: str = "") -> str:
    """Return the mean ± the standard deviation. A diverged run's loss can be anything."""
    mean, width = sum(values) / len(values), deviation(values)
    style = f".{digits}f" if abs(mean) < 1e6 else ".2g"
    return f"{mean:{sign}{style}}" + ("" if math.isnan(width) else f" ± {width:{style}}")


@dataclass(frozen=True, kw_only=True)
class PairedGap:
    """One figure of the compressed runs, against that of the exact run of each one's seed."""

    exact: float
    #: The standard deviation of the exact runs: what another seed does to the figure.
    exact_spread: float
    compressed: float
    #: Compressed less exact, in percent of exact: the mean, and half the width of its interval.
    percent: float
    margin: float
    #: The same in the figure's own units.
    difference: float
    difference_margin: float

    def __str__(self) -> str:
        if not math.isfinite(self.percent):
            return "no number"
        margin = f" ± {self.margin:.2f}" if math.isfinite(self.margin) else ""
        return f"{self.percent:+.2f}%{margin}"


def paired_gap(
    exact: Sequence[float], compressed: Sequence[float], confidence: float = CONFIDENCE
) -> PairedGap:
    """Return the gap, with Student's interval. One pair has an endless one."""
    first, second, count = np.array(exact), np.array(compressed), len(exact)

    def margin(values: Sequence[float]) -> float:
        if count == 1:
            return math.inf
        factor = student.ppf((1 + confidence) / 2, count - 1)
        return float(factor) * deviation(values) / math.sqrt(count)

    with np.errstate(all="ignore"):
        differences = second - first
        percents = np.where(second == first, 0, 100 * differences / abs(first.mean()))
        return PairedGap(
            exact=float(first.mean()),
            exact_spread=deviation(exact),
            compressed=float(second.mean()),
            percent=float(percents.mean()),
            margin=margin(percents.tolist()),
            difference=float(differences.mean()),
            difference_margin=margin(differences.tolist()),
        )
