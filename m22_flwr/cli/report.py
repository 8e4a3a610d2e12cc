"""`m22 report`: a study's page and figures, and its tables on the terminal."""

from argparse import Namespace
from collections.abc import Sequence

from m22_flwr.experiment.report.page import write_report
from m22_flwr.experiment.report.results import read_results
from m22_flwr.experiment.report.summary import COLUMNS, group


def execute(arguments: Namespace) -> None:
    """Write the report of a folder, or of a results.csv."""
    source = arguments.source
    title, results = read_results(source)
    beside = source.with_name(f"{source.stem}-report") if source.is_file() else source / "report"
    page = write_report(title, results, arguments.out or beside)
    for panel in group(results):
        heading = dict.fromkeys(filter(None, [panel.name, *panel.setups]))
        print(*heading, markdown([COLUMNS, *panel.table()]), *panel.notes, "", sep="\n")
    print(f"The report is {page}")


def markdown(rows: Sequence[Sequence[str]]) -> str:
    """Return a table that reads well as it is, and can be pasted into Markdown."""
    cells = [[" ".join(cell.split()).replace("|", "\\|") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)
