"""A check's findings as tables, as JSON and as a page."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from m22_flwr.experiment.check.runs import FORMAT, Run
from m22_flwr.experiment.check.verdict import Finding
from m22_flwr.experiment.files import write_text
from m22_flwr.experiment.paired.statistics import CONFIDENCE
from m22_flwr.experiment.plots import COLOURS, new_figure
from m22_flwr.experiment.report.sheet import Sheet, Table
from m22_flwr.text import format_bytes

_MOST_FIGURES = 12
_JSON_FILE = "check.json"


def remove(out: Path) -> None:
    """Remove the last command's verdict, which must not outlive a command that fails."""
    for name in (_JSON_FILE, "report.html"):
        (out / name).unlink(missing_ok=True)


def tables(findings: Sequence[Finding]) -> list[Table]:
    """Return the bytes of a run, and each metric's gap."""
    sizes = [
        [each.setting, *map(format_bytes, (each.up_bytes, each.down_bytes, each.plain_bytes))]
        for each in findings
        if each.gaps
    ]
    gaps = [
        [
            gap.metric,
            gap.better or "not judged",
            each.setting,
            f"{gap.exact:.4g}" + f" ± {gap.exact_spread:.2g}" * math.isfinite(gap.exact_spread),
            f"{gap.compressed:.4g}",
            str(gap),
            str(gap.criterion or ""),
        ]
        for each in findings
        for gap in each.gaps
    ]
    values = "Exact ± seeds' spread", "Compressed", f"Gap ± {CONFIDENCE:.0%} interval"
    return [
        Table("Bytes of a run", ("Setting", "Mean up", "Mean down", "Without M22"), sizes),
        Table("After the last round", ("Metric", "Better", "Setting", *values, "Tolerance"), gaps),
    ]


def write_json(out: Path, findings: Sequence[Finding], **facts: object) -> None:
    """Write the findings. What is no finite number is null, as JSON has no other."""
    text = json.dumps({"format": FORMAT, **facts, "findings": list(map(asdict, findings))})
    finite = json.loads(text, parse_constant=lambda _: None)
    write_text(out / _JSON_FILE, json.dumps(finite, indent=1) + "\n")


def sheet(
    title: str, lines: Sequence[str], findings: Sequence[Finding], runs: Mapping[str, Sequence[Run]]
) -> Sheet:
    """Return the page: these lines, each metric by bytes and by rounds, and the tables."""
    metrics = list(runs["exact"][0].curves)[:_MOST_FIGURES]
    judged = {gap.metric for each in findings for gap in each.gaps if gap.criterion}
    figures = {f"{m}, by bytes": _draw_by_bytes(m, runs) for m in metrics if m in judged}
    figures |= {metric: _draw(metric, runs) for metric in metrics}
    return Sheet(title, lines, figures, tables(findings))


def _draw_by_bytes(metric: str, runs: Mapping[str, Sequence[Run]]) -> Figure:
    """Draw each setting's last value against its whole run's bytes, with the seeds' range."""
    figure, (axes,) = new_figure(size=(6.5, 3.6))
    for (setting, own), colour in zip(runs.items(), cycle(COLOURS)):
        if values := [run.last(metric) for run in own]:
            size = np.mean([run.up_bytes + run.down_bytes for run in own])
            axes.plot(size, np.mean(values), "o", color=colour, label=setting.replace("$", r"\$"))
            axes.vlines(size, min(values), max(values), color=colour, lw=1)
    axes.set(xscale="log", xlabel="Bytes of a whole run, up and down")
    axes.set_ylabel(f"{metric}, after the last round", parse_math=False)
    axes.legend(frameon=False)
    return figure


def _draw(metric: str, runs: Mapping[str, Sequence[Run]]) -> Figure:
    """Draw a line for each run, in the colour of its setting."""
    figure, (axes,) = new_figure(size=(6.5, 3.6))
    for (setting, own), colour in zip(runs.items(), cycle(COLOURS)):
        for place, run in enumerate(own):
            rounds, values = np.reshape(run.curves.get(metric, []), (-1, 2)).T
            label = None if place else setting
            axes.plot(rounds, values, color=colour, marker=".", lw=1, alpha=0.8, label=label)
    axes.set_xlabel("Round")
    axes.set_ylabel(metric, parse_math=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(frameon=False, title="A line for each seed")
    return figure
