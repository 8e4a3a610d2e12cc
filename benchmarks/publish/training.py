"""Figures from training in one process: the tasks, and secure aggregation."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from textwrap import fill

from benchmarks.publish.common import read, table
from benchmarks.tasks.methods import ADAPTIVE_BASE, PEERS, PLAIN, has_base, links
from benchmarks.tasks.results import Result
from benchmarks.tasks.suites import SUITES
from benchmarks.tasks.table import Group, finished, grouped, rows_of

_COLUMNS = (
    *("Task", "Plain accuracy, %", "Gap, points", "Plain loss", "Gap in loss"),
    *("Bits up", "Bits down", "Times smaller"),
)
_ONE_SEED_COLUMNS = tuple(each for each in _COLUMNS if each != "Plain loss")
_MAIN_SUITES = "both-ways", "base", "long"


def in_short(results: Path) -> str:
    groups = [g for g in grouped(_of(results, *_MAIN_SUITES)) if g.run.method != PLAIN]
    with_base = [g.times_smaller() for g in groups if g.run.method == ADAPTIVE_BASE]
    without = [g.times_smaller() for g in groups if g.run.method != ADAPTIVE_BASE]
    gaps = [fmean(group.points_gained()) for group in groups]
    text = (
        f"On [nine tasks](docs/benchmarks.md#nine-tasks), a whole run's arrays are "
        f"{min(without):.0f} to {max(without):.0f} times smaller with no pretrained model to "
        f"send, and {min(with_base):.0f} to {max(with_base):.0f} times when clients hold the "
        f"pretrained weights. Accuracy is from {min(gaps):+.1f} to {max(gaps):+.1f} points "
        f"against plain FedAvg, and {fmean(gaps):+.1f} on average. "
        f"Test loss is at most {max(group.loss_gap() for group in groups):.1%} higher."
    )
    return fill(text, 100, break_long_words=False, break_on_hyphens=False)


def tasks(results: Path) -> str:
    return _table(_of(results, *_MAIN_SUITES), _COLUMNS)


def further_tasks(results: Path) -> str:
    return _table(_of(results, "no-base", "held-out", "strategies"), _ONE_SEED_COLUMNS)


def qualities(results: Path) -> str:
    """A row for each task, with its gap in loss and its saving at "high" and at "low"."""
    cells: dict[str, dict[str, list[str]]] = defaultdict(dict)
    for group in grouped(_of(results, "high", "qualities")):
        if group.run.method != PLAIN:
            cells[group.run.task][links(group.run.method)[0].quality] = [
                f"{group.loss_gap():+.2%}, {fmean(group.points_gained()):+.1f}",
                f"{group.times_smaller():,.0f}",
            ]
    rows = [[task, *own["high"], *own.get("low", ["", ""])] for task, own in cells.items()]
    high = [g.loss_gap() for g in grouped(_of(results, "high")) if g.run.method != PLAIN]
    titles = "Task", "High: gap in loss, points", "Times smaller", "Low: gaps", "Times smaller"
    return table(titles, [*rows, ["Mean", f"{fmean(high):+.2%}", "", "", ""]])


def language(results: Path) -> str:
    rows = []
    for group in grouped(_of(results, "language")):
        if group.run.method != PLAIN:
            losses = (fmean(each.loss for each in runs) for runs in (group.plain, group.results))
            rows.append(
                [
                    group.run.task,
                    links(group.run.method)[0].quality,
                    " ".join(str(each.run.seed) for each in group.results),
                    *(f"{loss:.3f}, {math.exp(loss):.1f}" for loss in losses),
                    f"{group.loss_gap():+.2%}",
                    *(f"{group.times_smaller() / width:,.0f}" for width in (1, 2)),
                ]
            )
    titles = "Task", "Quality", "Seeds", "Plain: loss, perplexity", "With M22", "Gap in loss"
    return table((*titles, "Times smaller", "Against 16 bits"), rows)


def lora(results: Path) -> str:
    rows = [
        [
            len(group.results[0].rounds),
            "Yes" if has_base(group.run.method) else "No",
            links(group.run.method)[0].quality,
            " ".join(str(each.run.seed) for each in group.results),
            f"{group.losses().exact:.3f}",
            f"{group.loss_gap():+.2%}",
            f"{group.times_smaller():,.0f}",
        ]
        for group in grouped(_of(results, "lora"))
        if group.run.method != PLAIN
    ]
    titles = "Rounds", "A base", "Quality", "Seeds", "Plain loss", "Gap in loss", "Times smaller"
    return table(titles, rows)


def peers(results: Path) -> str:
    """A row for each method, with the saving and the gap in loss of each of its settings."""
    cells: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    groups = [group for group in grouped(_of(results, "peers")) if group.run.method != PLAIN]
    for group in sorted(groups, key=Group.times_smaller):
        link = links(group.run.method)[0]
        setting = f"{link.rate:g}" if link.rate else link.quality
        cell = f"{setting}: {group.times_smaller():,.0f}× at {group.loss_gap():+.1%}"
        cells[link.name][group.run.task].append(cell)
    tasks = list(dict.fromkeys(group.run.task for group in groups))
    names = {"adaptive": "m22-flwr", **PEERS}
    rows = [[names[name], *("<br>".join(cells[name][task]) for task in tasks)] for name in names]
    return table(("", *tasks), rows)


def secure(results: Path) -> str:
    rows = []
    for path in sorted((results / "secure").glob("*_m22_*.json")):
        runs = read(path.with_name(path.name.replace("_m22_", "_plain_"))), read(path)
        sizes = [sum(run["uplink_bytes"]) + sum(run["downlink_bytes"]) for run in runs]
        row = [path.name.partition("_")[0], *(f"{size / 1e6:,.1f}" for size in sizes)]
        row.append(f"{sizes[0] / sizes[1]:.0f}×")
        rows.append([*row, *(f"{run['accuracy']:.1%}, {run['loss']:.3f}" for run in runs)])
    titles = "Task", "SecAgg+, MB", "With M22", "Smaller", "SecAgg+: accuracy, loss", "With M22"
    return table(titles, rows)


def _of(results: Path, *suites: str) -> list[Result]:
    return finished(results / "tasks", [run for suite in suites for run in SUITES[suite]])


def _table(results: list[Result], columns: Sequence[str]) -> str:
    rows = [row for row in rows_of(results) if "Seeds" in row]
    for row in rows:
        row["Task"] += ", with a base" if row["Method"] == ADAPTIVE_BASE else ""
    return table(columns, ([row.get(column, "") for column in columns] for row in rows))
