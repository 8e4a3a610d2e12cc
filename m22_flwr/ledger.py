"""The account of what each node really sent and received."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeAlias, overload

from m22_flwr.summary import Hints, summary
from m22_flwr.text import csv_text

Status: TypeAlias = Literal[
    "ok",  # a payload, decoded and used
    "plain",  # uncompressed arrays, used
    "reshaped",  # tensors that derive from nothing that was sent, and so are exact; used
    "mismatched",  # the same, but left out: the strategy cannot aggregate mixed layouts
    "non-finite",  # uncompressed arrays with NaN or infinity
    "damaged",  # bytes that do not decode
    "over-budget",  # a payload above the codec's budget
    "stale",  # a payload made for another round or another global model
    "failed",  # an error in place of a reply
    "absent",  # no reply
]

_USED = ("ok", "plain", "reshaped")


@dataclass(frozen=True)
class LedgerEntry:
    """One message to a node, and its reply.

    Attributes:
        round: The round in which the node was asked.
        node: Flower's id of the node.
        status: What became of the reply. docs/ledger.md explains each value.
        codec: The name of the payload's codec, or "" for plain arrays.
        payload_bytes: Every array byte that arrived, used or not. It is the sum of `header_bytes`,
            `position_bytes`, `value_bytes` and `other_bytes`.
        nominal_bits: The paper's count, kept values × bits each, where that has a meaning.
        uncompressed_bytes: The raw size of the same arrays.
        detail: More about the status, in words.
        downlink_bytes: The array bytes that the node was sent for this message, in all tries.
        rate: The rate that the node was asked for, if its codec has one. See `spent_rate`.
        error: The compression error's sum of squares over the update's, as the node reports it.
        exact_bytes: The part of `other_bytes` that may come on top of `rate`: tensors that are
            exact, and those that only get more bits than the rest.
        downlink: How the model went down: "plain", "whole", "base", "change" or "kept", with a "+"
            between tries. docs/adaptive.md explains each.
        kind: "train", "evaluate" or "query". Outside a round's own messages: "parameters" for an
            initial model from a node, "inquiry" about a base, and "protocol" for SecAgg+'s stages.
        uncompressed_downlink_bytes: What Flower would have sent in place of `downlink_bytes`.
        spent_rate: The bits of `payload_bytes` for each floating-point value of the model.
        server_seconds: What the server took to code the model, and to check and decode the reply.
            A model that several nodes are sent counts for the first.
        node_seconds: What the node took to decode the model and code its reply, as it reports.
        reply_seconds: From when the server began with the message until it had the reply.
            Entries that differ only in their seconds are equal.

    Examples:
        >>> LedgerEntry(round=1, node=7, status="ok", payload_bytes=20_000).used
        True
    """

    round: int
    node: int
    status: Status
    codec: str = ""
    payload_bytes: int = 0
    header_bytes: int = 0
    position_bytes: int = 0
    value_bytes: int = 0
    other_bytes: int = 0
    nominal_bits: int | None = None
    uncompressed_bytes: int = 0
    detail: str = ""
    downlink_bytes: int = 0
    rate: float | None = None
    error: float | None = None
    exact_bytes: int = 0
    downlink: str = ""
    kind: str = "train"
    uncompressed_downlink_bytes: int = 0
    spent_rate: float | None = None
    server_seconds: float | None = field(default=None, compare=False)
    node_seconds: float | None = field(default=None, compare=False)
    reply_seconds: float | None = field(default=None, compare=False)

    @property
    def used(self) -> bool:
        """Whether the wrapped strategy received this reply's arrays."""
        return self.status in _USED


@dataclass(frozen=True)
class Totals:
    """Sums over some messages, named as the fields of `LedgerEntry`.

    Attributes:
        messages: How many there are.
        payload_bytes: The array bytes that came up.
        uncompressed_bytes: The same without compression.
        downlink_bytes: The array bytes that went down.
        uncompressed_downlink_bytes: The same without compression.

    Examples:
        >>> entries = [LedgerEntry(number, 7, "ok", payload_bytes=100) for number in (1, 2)]
        >>> Ledger(entries).by_node()[7].payload_bytes
        200
    """

    messages: int = 0
    payload_bytes: int = 0
    uncompressed_bytes: int = 0
    downlink_bytes: int = 0
    uncompressed_downlink_bytes: int = 0

    @property
    def total_bytes(self) -> int:
        """Both directions together."""
        return self.payload_bytes + self.downlink_bytes

    @property
    def uncompressed_total_bytes(self) -> int:
        """The same without compression."""
        return self.uncompressed_bytes + self.uncompressed_downlink_bytes

    def _plus(self, other: "Totals", sign: int = 1) -> "Totals":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Totals(*(mine + sign * theirs for mine, theirs in pairs))

    @classmethod
    def _of(cls, entry: LedgerEntry) -> "Totals":
        up = entry.payload_bytes, entry.uncompressed_bytes
        return cls(1, *up, entry.downlink_bytes, entry.uncompressed_downlink_bytes)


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
        """Write `messages`, with a column for each field. `m22 report` reads that file."""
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
