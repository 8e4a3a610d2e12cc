"""The list of all messages, with totals that are right at every moment."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, fields
from os import PathLike
from pathlib import Path
from typing import Any, overload

from m22_flwr.ledger.entry import LedgerEntry, Totals
from m22_flwr.ledger.summary import Hints, summary
from m22_flwr.text import csv_text


class Ledger(Sequence[LedgerEntry]):
    """An entry for each node that was asked to train, round by round.

    A strategy keeps one as `strategy.ledger`. `messages` has evaluation and all other messages
    too. The totals, `by_node`, `by_round` and `to_csv` are of all messages.

    Args:
        entries: The entries to start with.

    Examples:
        >>> entry = LedgerEntry(1, 7, "ok", payload_bytes=100, uncompressed_bytes=10_000)
        >>> print(Ledger([entry]))
        1 of 1 replies used, 100 bytes in place of 10,000 (ratio 100.0)
    """

    def __init__(self, entries: Iterable[LedgerEntry] = ()) -> None:
        #: Every message from when it is sent. None is one that was taken back.
        self._rows: list[LedgerEntry | None] = []
        #: The rows of the trainings, in the order in which they ended.
        self._trainings: list[int] = []
        self._totals = Totals()
        #: By round, and by whether they are of evaluation.
        self._phases: dict[tuple[int, bool], Totals] = defaultdict(Totals)
        self._hints = Hints()
        self.extend(entries)

    def extend(self, entries: Iterable[LedgerEntry]) -> None:
        """Add entries at the end."""
        for entry in list(entries):
            row = self._add(entry)
            if entry.kind == "train":
                self._trainings.append(row)

    @property
    def messages(self) -> list[LedgerEntry]:
        """An entry for every message, in the order of sending. One in flight is "absent"."""
        return [entry for entry in self._rows if entry is not None]

    @property
    def payload_bytes(self) -> int:
        """All the array bytes that arrived."""
        return self._totals.payload_bytes

    @property
    def uncompressed_bytes(self) -> int:
        """The raw size of the same arrays."""
        return self._totals.uncompressed_bytes

    @property
    def downlink_bytes(self) -> int:
        """All the array bytes that went to nodes."""
        return self._totals.downlink_bytes

    def by_node(self) -> dict[int, Totals]:
        """The totals of each node, by Flower's id."""
        return self._by(lambda entry: entry.node)

    def by_round(self) -> dict[int, Totals]:
        """The totals of each round, its evaluation included."""
        return self._by(lambda entry: entry.round)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write `messages`, with a column for each field. `m22 report` reads that file.

        This is version 2 of the file. Version 1 lacks the three columns of seconds.
        """
        columns = [column.name for column in fields(LedgerEntry)]
        text = csv_text(columns, map(astuple, self.messages))
        Path(path).write_bytes(text.encode(errors="backslashreplace"))

    def summary(self) -> str:
        """What the run has saved in both directions, and what took most of the rest."""
        return summary(self, self._totals, self._hints)

    def _by(self, key: Callable[[LedgerEntry], int]) -> dict[int, Totals]:
        found: dict[int, Totals] = defaultdict(Totals)
        for entry in self.messages:
            found[key(entry)] = found[key(entry)]._plus(Totals._of(entry))
        return dict(sorted(found.items()))

    def _add(self, entry: LedgerEntry) -> int:
        """List a message, and return its row."""
        self._rows.append(None)
        self._put(len(self._rows) - 1, entry)
        return len(self._rows) - 1

    def _put(self, row: int, entry: LedgerEntry | None) -> None:
        """Replace what a row says."""
        for each, sign in ((self._rows[row], -1), (entry, 1)):
            if each is not None:
                totals, phase = Totals._of(each), (each.round, each.kind == "evaluate")
                self._totals = self._totals._plus(totals, sign)
                self._phases[phase] = self._phases[phase]._plus(totals, sign)
        self._rows[row] = entry

    def _at(self, row: int) -> LedgerEntry:
        entry = self._rows[row]
        assert entry is not None
        return entry

    def _state(self) -> dict[str, Any]:
        return {
            "columns": [column.name for column in fields(LedgerEntry)],
            "rows": [entry and list(vars(entry).values()) for entry in self._rows],
            "trainings": self._trainings,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        """Fill an empty ledger. A training that was in flight stays absent."""
        self._rows = [None] * len(state["rows"])
        for row, cells in enumerate(state["rows"]):
            self._put(row, cells and LedgerEntry(**dict(zip(state["columns"], cells, strict=True))))
        trainings = {row for row, entry in enumerate(self._rows) if entry and entry.kind == "train"}
        self._trainings = state["trainings"] + sorted(trainings.difference(state["trainings"]))

    @overload
    def __getitem__(self, index: int) -> LedgerEntry: ...

    @overload
    def __getitem__(self, index: slice) -> "Ledger": ...

    def __getitem__(self, index: int | slice) -> "LedgerEntry | Ledger":
        if isinstance(index, slice):
            return Ledger(map(self._at, self._trainings[index]))
        return self._at(self._trainings[index])

    def __len__(self) -> int:
        return len(self._trainings)

    def __repr__(self) -> str:
        return f"<Ledger: {len(self)} entries, {self.payload_bytes:,} bytes>"

    def __str__(self) -> str:
        text = f"{sum(entry.used for entry in self)} of {len(self)} replies used, "
        text += f"{self.payload_bytes:,} bytes"
        if self.payload_bytes:
            ratio = self.uncompressed_bytes / self.payload_bytes
            text += f" in place of {self.uncompressed_bytes:,} (ratio {ratio:.1f})"
        if any(entry.downlink not in ("", "plain") for entry in self.messages):
            text += f"; {self.downlink_bytes:,} bytes down"
            if (plain := self._totals.uncompressed_downlink_bytes) and self.downlink_bytes:
                text += f" in place of {plain:,} (ratio {plain / self.downlink_bytes:.1f})"
        return text
