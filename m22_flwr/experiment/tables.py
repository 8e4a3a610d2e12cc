"""CSV files whose rows are dataclasses."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import MISSING, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from m22_flwr.experiment.cells import decimal_mark, kinds_of, read_cell
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.files import read_text, write_text
from m22_flwr.text import csv_text

if TYPE_CHECKING:
    import _csv

    from _typeshed import DataclassInstance

Row = TypeVar("Row", bound="DataclassInstance")

_LARGEST_FILE = 1 << 30
_MOST_TITLE_LINES = 50
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|(sum|average|mean):?", re.IGNORECASE)


def write_table(
    path: Path, kind: type[Row], rows: Iterable[Row], *, columns: Sequence[str] = ()
) -> None:
    """Replace `path` with a header and `rows`: all fields, or just `columns`. None is empty."""
    columns = columns or [column.name for column in fields(kind)]
    cells = ([getattr(row, column) for column in columns] for row in rows)
    write_text(path, csv_text(columns, cells))


def read_table(path: Path, kind: type[Row], *, required: Collection[str] = ()) -> list[Row]:
    """Return the rows of `path`, also after a spreadsheet has saved it.

    Columns that `kind` does not know are left out, and so are titles, empty rows and totals.
    A field with a default needs no column, unless it is `required`: older files have fewer.
    """
    text = read_text(path, limit=_LARGEST_FILE, fallback="cp1252")
    types = {column.name: column.type for column in fields(kind)}
    needed = [c.name for c in fields(kind) if c.name in required or c.default is MISSING]
    try:
        records = dict(_records(text, types, needed))
        shown = (
            decimal_mark(cell)
            for record in records.values()
            for name, cell in record.items()
            if float in kinds_of(types[name])
        )
        mark = next(filter(None, shown), ".")
        return [kind(**_values(line, record, types, mark)) for line, record in records.items()]
    except _BadLineError as error:
        raise RunError(f"{path}, line {error.args[0]}: {error.args[1]}") from None


def has_columns(path: Path, columns: Sequence[str]) -> bool:
    """Return whether the file has a header with these."""
    try:
        _header(read_text(path, limit=_LARGEST_FILE, fallback="cp1252").split("\n"), columns)
    except _BadLineError:
        return False
    return True


class _BadLineError(Exception):
    """A line's number, and what is wrong with it."""


def _records(
    text: str, types: Mapping[str, Any], needed: Sequence[str]
) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield each row of data: its line, and the cells of the known columns."""
    lines = text.split("\n")
    start, delimiter, header = _header(lines, needed)
    if twice := [name for name in types if header.count(name) > 1]:
        raise _BadLineError(start, f"the column {twice[0]!r} is there twice. Remove one.")
    reader = _reader("\n".join(lines[start:]), delimiter)
    try:
        for cells in reader:
            record = {name: x for name, x in zip(header, cells, strict=False) if name in types}
            words = [x for name, x in record.items() if str in kinds_of(types[name]) and x.strip()]
            first = next(filter(str.strip, cells), None)
            if first is None or (_TOTAL.fullmatch(first.strip()) and words in ([], [first])):
                continue
            if _column_names(cells) == header:  # two files, one after the other
                continue
            if len(record) < len(types.keys() & header) or "".join(cells[len(header) :]).strip():
                raise csv.Error(f"it has {len(cells)} cells, and the header has {len(header)}")
            yield start + reader.line_num, record
    except csv.Error as error:
        raise _BadLineError(start + reader.line_num, f"{error}. Mend or remove it.") from None


def _header(lines: Sequence[str], needed: Sequence[str]) -> tuple[int, str, list[str]]:
    """Return the number, the delimiter and the names of the line that has the needed columns."""
    candidates = []
    for number, line in enumerate(lines[:_MOST_TITLE_LINES], start=1):
        for delimiter in ",;\t|":
            with suppress(csv.Error):
                names = _column_names(next(_reader(line, delimiter), []))
                candidates.append((number, delimiter, names))
    best = max(candidates, key=lambda found: len({*needed} & {*found[2]}), default=(1, ",", []))
    if missing := [name for name in needed if name not in best[2]]:
        raise _BadLineError(best[0], f"there is no column {missing[0]!r}. Is it the right file?")
    return best


def _reader(text: str, delimiter: str) -> "_csv.Reader":
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _column_names(cells: Iterable[str]) -> list[str]:
    return [re.sub(r"[\s_-]+", "_", cell.strip().casefold()) for cell in cells]


def _values(
    line: int, record: Mapping[str, str], types: Mapping[str, Any], mark: str
) -> dict[str, Any]:
    values = {}
    for name, cell in record.items():
        try:
            values[name] = read_cell(cell, types[name], mark)
        except ValueError as expected:
            raise _BadLineError(line, f"{name} must be {expected}, not {cell!r}.") from None
    return values
