"""Figures from training in one process: the tasks, and secure aggregation."""

import math
from collections import defaultdict
from pathlib import Path
from statistics import fmean

from benchmarks.common import read
from benchmarks.publish.markdown import paragraph, table
from benchmarks.tasks.methods import PEERS, has_base, links
from benchmarks.tasks.suites import compared
from m22_flwr.experiment.paired.statistics import spread
from m22_flwr.experiment.report.summary import Series

_MAIN_SUITES = "both-ways", "base", "long"


def in_short(folder: Path) -> str:
    found = [series for _, series in _each(folder, *_MAIN_SUITES)]
    with_base = [series.times_smaller() for series in found if has_base(series.name)]
    without = [series.times_smaller() for series in found if not has_base(series.name)]
    gaps = [fmean(series.points_gained()) for series in found]
    return paragraph(
        f"On [nine tasks](docs/benchmarks.md#nine-tasks), a whole run's arrays are "
        f"{min(without):.0f} to {max(without):.0f} times smaller with no pretrained model to "
        f"send, and {min(with_base):.0f} to {max(with_base):.0f} times when clients hold the "
        f"pretrained weights. Accuracy is from {min(gaps):+.1f} to {max(gaps):+.1f} points "
        f"against plain FedAvg, and {fmean(gaps):+.1f} on average. "
        f"Test loss is at most {max(series.losses().percent for series in found):.1f}% higher."
    )


def tasks(folder: Path, suites: tuple[str, ...] = _MAIN_SUITES) -> str:
    rows = [
        [
            task + ", with a base" * has_base(series.name),
            spread([100 * plain.accuracy for plain, _ in series.pairs], 1),
            spread(series.points_gained(), 1, "+"),
            f"{series.losses().exact:.3f}",
            f"{series.losses().percent:+.1f}%",
            *(f"{rate:.3g}" for rate in series.rates()),
            f"{series.times_smaller():.0f}",
        ]
        for task, series in _each(folder, *suites)
    ]
    titles = "Task", "Plain accuracy, %", "Gap, points", "Plain loss", "Gap in loss"
    return table((*titles, "Bits up", "Bits down", "Times smaller"), rows)


def qualities(folder: Path) -> str:
    """A row for each task, with its saving and its gap in loss at "high" and at "low"."""
    cells: dict[str, dict[str, str]] = defaultdict(dict)
    for task, series in _each(folder, "high", "qualities"):
        cells[task][links(series.name)[0].quality] = _saving(series)
    rows = [[task, own["high"], own.get("low", "")] for task, own in cells.items()]
    return table(("Task", "High", "Low"), rows)


def language(folder: Path) -> str:
    rows = [
        [
            task + ", no base" * (not has_base(series.name)),
            links(series.name)[0].quality,
            " ".join(str(plain.seed) for plain, _ in series.pairs),
            *(
                f"{math.exp(loss):.1f}"
                for loss in (series.losses().exact, series.losses().compressed)
            ),
            f"{series.losses().percent:+.2f}%",
            f"{series.times_smaller():,.0f}",
        ]
        for task, series in _each(folder, "language", "lora")
    ]
    titles = "Task", "Quality", "Seeds", "Plain perplexity", "Compressed", "Gap in loss"
    return table((*titles, "Times smaller"), rows)


def peers(folder: Path, suite: str = "peers") -> str:
    """A row for each method, with the saving and the gap in loss of each of its settings."""
    names, found = {"adaptive": "m22-flwr", **PEERS}, compared(folder, suite)
    cells: dict[tuple[str, str], list[str]] = defaultdict(list)
    for task, own in found.items():
        for series in sorted(own, key=Series.times_smaller):
            link = links(series.name)[0]
            setting = f"{link.rate:g}" if link.rate else link.quality
            cells[link.name, task].append(f"{setting}: {_saving(series)}")
    shown = [name for name in names if any(cells[name, task] for task in found)]
    rows = [[names[name], *("<br>".join(cells[name, task]) for task in found)] for name in shown]
    return table(("", *found), rows)


def secure(folder: Path) -> str:
    rows = []
    for path in sorted(folder.glob("*_m22_*.json")):
        if (plain := path.with_name(path.name.replace("_m22_", "_plain_"))).exists():
            runs = read(plain), read(path)
            sizes = [sum(run["uplink_bytes"]) + sum(run["downlink_bytes"]) for run in runs]
            row = [path.name.partition("_")[0], *(f"{size / 1e6:,.1f}" for size in sizes)]
            row.append(f"{sizes[0] / sizes[1]:.0f}×")
            rows.append([*row, *(f"{run['accuracy']:.1%}, {run['loss']:.3f}" for run in runs)])
    titles = "Task", "SecAgg+, MB", "Compressed", "Smaller", "SecAgg+: accuracy, loss", "Compressed"
    return table(titles, rows)


def _each(folder: Path, *suites: str) -> list[tuple[str, Series]]:
    return [(task, series) for task, own in compared(folder, *suites).items() for series in own]


def _saving(series: Series) -> str:
    return f"{series.times_smaller():,.0f}× at {series.losses().percent:+.1f}%"
