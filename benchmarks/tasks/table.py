"""Finished runs as tables, each method against the plain runs of the same seeds."""

import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean

from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.methods import PLAIN
from benchmarks.tasks.recipes import RECIPES
from benchmarks.tasks.results import Result, Run, load, path_of
from m22_flwr.experiment.paired.statistics import CONFIDENCE, PairedGap, paired_gap, spread
from m22_flwr.experiment.report.sheet import Sheet, Table

_INTERVAL = f"Gap in loss ± {CONFIDENCE:.0%} interval"
_COLUMNS = (
    "Task",
    "Method",
    "Seeds",
    "Plain accuracy, %",
    "Accuracy, %",
    "Gap, points",
    "Plain loss",
    "Loss",
    "Gap in loss",
    "Bits up",
    "Bits down",
    "Together",
    "Times smaller",
    "Warnings",
    _INTERVAL,
)
#: A float32 value, down and up.
_PLAIN_BITS = 64
_LEGEND = (
    "Means over seeds, ± their standard deviation. A gap is the method's figure minus the plain "
    "one. Bits are per value and training, over the whole run, first contact included. "
    f"Times smaller compares both directions together with {_PLAIN_BITS} bits."
)


@dataclass(frozen=True)
class Group:
    """One setting over several seeds, and the plain run of each, unless one is missing."""

    results: list[Result]
    plain: list[Result]

    @property
    def run(self) -> Run:
        """The first of its runs."""
        return self.results[0].run

    def points_gained(self) -> list[float]:
        """For each seed, the accuracy above that of the plain run."""
        pairs = zip(self.results, self.plain, strict=False)
        return [100 * (result.accuracy - plain.accuracy) for result, plain in pairs]

    def times_smaller(self) -> float:
        """Both directions together, against float32."""
        return _PLAIN_BITS / fmean(each.bits("up") + each.bits("down") for each in self.results)

    def losses(self) -> PairedGap:
        """The test loss against that of the plain runs."""
        return paired_gap([each.loss for each in self.plain], [each.loss for each in self.results])

    def loss_gap(self) -> float:
        """The mean test loss above that of the plain runs, as a share of theirs."""
        return self.losses().percent / 100


def finished(folder: Path, runs: Sequence[Run] | None = None) -> list[Result]:
    """The results of `runs`, or all in the folder. Those that are missing are named on stderr."""
    paths = sorted(folder.glob("*.json")) if runs is None else [path_of(r, folder) for r in runs]
    if missing := [path.stem for path in paths if not path.exists()]:
        print(f"Not finished: {', '.join(missing)}", file=sys.stderr)
    if len(missing) == len(paths):
        raise BenchmarkError(f"{folder} has none of these results. Use `run` first, or set --out.")
    return [load(path) for path in paths if path.exists()]


def grouped(results: Iterable[Result]) -> list[Group]:
    """A group for each setting, by task, with plain first."""
    by_run = {result.run: result for result in results}
    settings: dict[Run, list[Result]] = defaultdict(list)
    for run in sorted(by_run, key=_order):
        settings[replace(run, seed=0)].append(by_run[run])
    groups = []
    for members in settings.values():
        plain = [by_run[p] for m in members if (p := replace(m.run, method=PLAIN)) in by_run]
        groups.append(Group(members, plain if len(plain) == len(members) else []))
    return groups


def sheet(folder: Path, suites: Mapping[str, Sequence[Run]]) -> Sheet:
    """A table for each suite, or without any, one of all results in the folder."""
    tables = [_table(name, finished(folder, runs)) for name, runs in suites.items()]
    return Sheet("Tasks", [_LEGEND], {}, tables or [_table("", finished(folder))])


def markdown(page: Sheet) -> str:
    parts = []
    for table in page.tables:
        lines = [table.columns, ["---"] * len(table.columns), *table.rows]
        parts += [f"### {table.title}"] if table.title else []
        parts.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
    return "\n\n".join([*parts, *page.lines])


def _order(run: Run) -> tuple[object, ...]:
    task = list(RECIPES).index(run.task)
    server = run.strategy != "fedavg", run.strategy, run.server_lr
    schedule = run.constant_lr, run.rounds_factor
    return task, schedule, server, run.method != PLAIN, run.method, run.seed


def rows_of(results: list[Result]) -> list[dict[str, str]]:
    """The cells of each group by their column, and then those of the means."""
    groups = grouped(results)
    compared = [group for group in groups if group.run.method != PLAIN and group.plain]
    # Plain runs get a row of their own only where no method's row shows them.
    shown = {plain.run for group in compared for plain in group.plain}
    return [_row(group) for group in groups if group.run not in shown] + _mean_rows(compared)


def _table(title: str, results: list[Result]) -> Table:
    rows = [[row.get(column, "") for column in _COLUMNS] for row in rows_of(results)]
    return Table(title, _COLUMNS, rows)


def _row(group: Group) -> dict[str, str]:
    results = group.results
    up = fmean(result.bits("up") for result in results)
    down = fmean(result.bits("down") for result in results)
    row = {
        "Task": _setting(group.run),
        "Method": group.run.method,
        "Seeds": " ".join(str(result.run.seed) for result in results),
        "Accuracy, %": _accuracy(results),
        "Loss": _loss(results),
        "Bits up": f"{up:.3g}",
        "Bits down": f"{down:.3g}",
        "Together": f"{up + down:.3g}",
        "Times smaller": f"{group.times_smaller():.1f}",
        "Warnings": str(sum(len(result.warnings) for result in results)),
    }
    if group.plain and group.run.method != PLAIN:
        row["Plain accuracy, %"] = _accuracy(group.plain)
        row["Gap, points"] = spread(group.points_gained(), 1, "+")
        row["Plain loss"] = _loss(group.plain)
        row["Gap in loss"] = f"{group.loss_gap():+.1%}"
        row[_INTERVAL] = str(group.losses())
    return row


def _mean_rows(compared: list[Group]) -> list[dict[str, str]]:
    """The mean gaps of each method that has several rows. Every row weighs the same."""
    by_method: dict[str, list[Group]] = defaultdict(list)
    for group in compared:
        by_method[group.run.method].append(group)
    rows = []
    for method, groups in by_method.items():
        if len(groups) > 1:
            points = fmean(fmean(group.points_gained()) for group in groups)
            loss = fmean(group.loss_gap() for group in groups)
            gaps = {"Gap, points": f"{points:+.2f}", "Gap in loss": f"{loss:+.1%}"}
            rows.append({"Task": f"Mean of {len(groups)}", "Method": method, **gaps})
    return rows


def _setting(run: Run) -> str:
    parts = [run.task]
    if run.constant_lr:
        parts.append("constant rate")
    if run.rounds_factor != 1:
        parts.append(f"{run.rounds_factor} × the rounds")
    if run.strategy != "fedavg":
        parts.append(run.strategy)
    if run.server_lr != 1:
        parts.append(f"server rate {run.server_lr:g}")
    return ", ".join(parts)


def _accuracy(results: list[Result]) -> str:
    return spread([100 * result.accuracy for result in results], 1)


def _loss(results: list[Result]) -> str:
    return spread([result.loss for result in results], 3)
