"""The tables of the studies on the paper's claims: some columns of what `m22 report` prints."""

from pathlib import Path
from statistics import fmean

from benchmarks.publish.markdown import table
from m22_flwr.experiment.paired.statistics import spread
from m22_flwr.experiment.report.results import read_results
from m22_flwr.experiment.report.summary import COLUMNS, group

_FIRST_ROUNDS = 3
_EARLY, _LATE = f"First {_FIRST_ROUNDS} rounds (%)", "Last 3 rounds (%)"
_BITS, _PER_BIT, _STEP = "True kbit", "Per-bit accuracy (10⁻⁹)", "Step norm"
#: The columns on which each panel's claims rest.
SHOWN = {
    ("figure-3", "332k"): (_LATE, _BITS, _PER_BIT, _STEP),
    ("figure-3", "996k"): (_LATE, _BITS, _PER_BIT),
    ("figure-4", ""): (_EARLY, _LATE, _PER_BIT, _STEP),
    ("figure-5", "ResNet18"): (_LATE, _BITS, _PER_BIT),
    ("figure-5", "VGG16"): (_EARLY, _LATE, _BITS, _PER_BIT),
    ("figure-3-adam", ""): (_LATE, _PER_BIT, _STEP),
    ("three-seeds", ""): (_LATE,),
}
#: These panels share the runs of `_REFERENCES` with the panel at 332k, whose table has them.
_REPEATING = {("figure-3", "996k"), ("figure-4", "")}
_REFERENCES = ("Uncompressed", "Adaptive()")


def panel_table(study: str, name: str, results: Path) -> str:
    """The panel of this name. A study with one panel has no name."""
    panels = group(read_results(results / f"{study}.csv")[1])
    [panel] = [each for each in panels if each.name == name]
    if panel.notes:
        raise ValueError(f"{study} has runs that are not finished: {panel.notes}")
    shown, rows = SHOWN[study, name], []
    for series, row in zip(panel.series, panel.table(), strict=True):
        if (study, name) in _REPEATING and series.name in _REFERENCES:
            continue
        early = [100 * fmean(r.accuracy for r in run[:_FIRST_ROUNDS]) for run in series.runs]
        cells = dict(zip(COLUMNS, row, strict=True)) | {_EARLY: spread(early, 1)}
        rows.append([series.name, *(cells[column] for column in shown)])
    return table(("Curve", *shown), rows)
