"""Sizes and tables as text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

# A spreadsheet would run text that begins with one of these as a formula. The apostrophe that
# prevents it is in the list itself, so that reading can always take one off.
_QUOTED = ("=", "+", "-", "@", "\t", "\r", "\n", "'")
# A spreadsheet that splits at another separator ignores the quotes, and starts a cell here.
_INNER_FORMULA = re.compile(r'(?<=[;\t\r\n])(?=[" ]*[=+\-@])')


def format_bytes(count: float) -> str:
    """A size to three digits, in powers of 1,000."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def csv_text(columns: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """A header and rows. None is an empty cell, and text stays text in a spreadsheet."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row in rows:
        writer.writerow(_as_text(cell) if isinstance(cell, str) else cell for cell in row)
    return text.getvalue()


def _as_text(cell: str) -> str:
    return "'" * cell.startswith(_QUOTED) + _INNER_FORMULA.sub("'", cell)
