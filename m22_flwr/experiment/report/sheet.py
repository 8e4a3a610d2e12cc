"""An HTML page that needs no other file."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.figure import Figure

from m22_flwr.experiment.files import write_text
from m22_flwr.experiment.plots import save_figure


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Sheet:
    """A page of some lines, figures and tables."""

    title: str
    lines: Sequence[str]
    figures: Mapping[str, Figure]
    tables: Sequence[Table]

    def write(self, out: Path) -> Path:
        """Write the page and its figures into `out`, and return the page."""
        out.mkdir(parents=True, exist_ok=True)
        encoded = {}
        for number, (name, figure) in enumerate(self.figures.items(), start=1):
            save_figure(figure, path := out / f"figure-{number}.svg")
            encoded[name] = b64encode(path.read_bytes()).decode()
        return write_page(out, "sheet.html.jinja", **vars(self) | {"figures": encoded})


def write_page(out: Path, template: str, **values: object) -> Path:
    """Write `report.html` into `out`. All text is escaped."""
    loader = FileSystemLoader(Path(__file__).parent)
    jinja = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    write_text(page := out / "report.html", jinja.get_template(template).render(values))
    return page
