"""The tables of the paper's Figures 3 to 5: some columns of what `m22 report` prints."""

from pathlib import Path
from statistics import fmean

from benchmarks.publish.common import table
from m22_flwr.experiment.report.results import read_results
from m22_flwr.experiment.report.summary import COLUMNS, group, spread

_FIRST_ROUNDS = 3
_SHOWN = (
    "Last 3 rounds (%)",
    "Loss",
    "True kbit",
    "Nominal kbit",
    "Per-bit accuracy (10⁻⁹)",
    "Step norm",
)


def panel_table(figure: int, name: str, results: Path) -> str:
    """The panel of this name. A figure with one panel has no name."""
    panels = group(read_results(results / f"figure-{figure}.csv")[1])
    [panel] = [each for each in panels if each.name == name]
    if panel.notes:
        raise ValueError(f"Figure {figure} has runs that are not finished: {panel.notes}")
    rows = []
    for series, row in zip(panel.series, panel.table(), strict=True):
        early = [100 * fmean(r.accuracy for r in run[:_FIRST_ROUNDS]) for run in series.runs]
        rows.append([series.name, spread(early, 1), *(row[COLUMNS.index(c)] for c in _SHOWN)])
    return table(("Curve", f"First {_FIRST_ROUNDS} rounds (%)", *_SHOWN), rows)
