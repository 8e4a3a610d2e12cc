"""`m22 report`: a study's page and figures, and its tables on the terminal."""

from argparse import Namespace
from collections.abc import Sequence

from m22_flwr.cli.terminal import print_markdown
from m22_flwr.experiment.report.ledger import is_ledger, ledger_sheet
from m22_flwr.experiment.report.page import write_report
from m22_flwr.experiment.report.results import Result, read_results
from m22_flwr.experiment.report.summary import COLUMNS, group


def execute(arguments: Namespace) -> None:
    """Write the report of a folder, a results.csv or a ledger."""
    source = arguments.source
    beside = source.with_name(f"{source.stem}-report") if source.is_file() else source / "report"
    if is_ledger(source):
        sheet = ledger_sheet(source)
        for table in sheet.tables:
            print_markdown(table.columns, table.rows)
        print(*sheet.lines, f"The report is {sheet.write(arguments.out or beside)}", sep="\n")
        return
    title, results = read_results(source)
    page = write_report(title, results, arguments.out or beside)
    print_tables(results)
    print(f"The report is {page}")


def print_tables(results: Sequence[Result]) -> None:
    """Print each panel's table."""
    for panel in group(results):
        heading = dict.fromkeys(filter(None, [panel.name, *panel.setups]))
        print(*heading, sep="\n")
        print_markdown(COLUMNS, panel.table())
        if panel.notes:
            print(*panel.notes, "", sep="\n")
