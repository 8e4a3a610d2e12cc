"""The report of a ledger's CSV file: its bytes by round and by node."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.plots import COLOURS, new_figure
from m22_flwr.experiment.report.sheet import Sheet, Table
from m22_flwr.experiment.tables import has_columns, read_table
from m22_flwr.ledger import Ledger, LedgerEntry, Totals
from m22_flwr.text import format_bytes


def is_ledger(path: Path) -> bool:
    """Return whether this is a ledger, as opposed to a study's results."""
    return path.is_file() and has_columns(path, ("node", "payload_bytes"))


def ledger_sheet(path: Path) -> Sheet:
    """Return the report of a file from `Ledger.to_csv`, or of a run folder's ledger."""
    ledger = Ledger(read_table(path, LedgerEntry))
    if not ledger.messages:
        raise RunError(f"{path} lists no message. Write it after the last round.")
    rounds = ledger.by_round()
    tables = [_table("Round", rounds), _table("Node", ledger.by_node())]
    return Sheet(
        path.stem,
        [f"In all, {ledger.summary()}", f"Of the trainings, {ledger}"],
        {"Bytes in each round": _draw(rounds)},
        tables,
    )


def _table(key: str, totals: Mapping[int, Totals]) -> Table:
    rows = [
        [
            str(name),
            str(each.messages),
            *_direction(each.payload_bytes, each.uncompressed_bytes),
            *_direction(each.downlink_bytes, each.uncompressed_downlink_bytes),
        ]
        for name, each in totals.items()
    ]
    return Table(f"By {key.lower()}", (key, "Messages", "Up", "Smaller", "Down", "Smaller"), rows)


def _direction(size: int, plain: int) -> tuple[str, str]:
    return format_bytes(size), f"{plain / size:.1f}×" if size and plain else "–"


def _draw(rounds: Mapping[int, Totals]) -> Figure:
    figure, (axes,) = new_figure(size=(6.5, 3.6))
    up = [each.payload_bytes for each in rounds.values()]
    down = [each.downlink_bytes for each in rounds.values()]
    axes.bar(list(rounds), up, color=COLOURS[1], label="Up")
    axes.bar(list(rounds), down, bottom=up, color=COLOURS[5], label="Down")
    axes.set(xlabel="Round", ylabel="Bytes, all nodes")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(EngFormatter(unit="B"))
    axes.legend(frameon=False)
    return figure
