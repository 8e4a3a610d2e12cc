"""Write a report: SVG figures, results.csv, and one HTML page that needs no other file."""

from base64 import b64encode
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

from m22_flwr.experiment.labels import slug
from m22_flwr.experiment.plots import save_figure
from m22_flwr.experiment.report.curves import Axis, draw
from m22_flwr.experiment.report.results import Result
from m22_flwr.experiment.report.sheet import write_page
from m22_flwr.experiment.report.summary import COLUMNS, Panel, group
from m22_flwr.experiment.tables import write_table


def write_report(title: str, results: Sequence[Result], out: Path) -> Path:
    """Write the report's files into `out`, and return the page."""
    out.mkdir(parents=True, exist_ok=True)
    write_table(out / "results.csv", Result, results)
    sections = [
        (panel, _figures(panel, out, f"{number}-{slug(panel.name)}-" if panel.name else ""))
        for number, panel in enumerate(group(results), start=1)
    ]
    return write_page(out, "page.html.jinja", title=title, sections=sections, columns=COLUMNS)


def _figures(panel: Panel, out: Path, prefix: str) -> dict[str, str]:
    """Save the panel's figures, and return each in base64 under the name of its x axis."""
    if not any(series.drawn for series in panel.series):
        return {}
    encoded = {}
    for against in get_args(Axis):
        if against == "total-bytes" and not panel.compresses_downlink:
            continue
        path = out / f"{prefix}accuracy-by-{against}.svg"
        save_figure(draw(panel, against), path)
        encoded[against] = b64encode(path.read_bytes()).decode()
    return encoded
