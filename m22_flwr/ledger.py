"""The account of what each node really sent and received."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias, overload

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

# What Flower's smallest exchange costs on the socket, without TLS.
_EXCHANGE_BYTES = 12_000
_ADVICE = {
    "first": "First contact was {}: nodes that hold the pretrained weights can pass base=.",
    "whole": "Whole models were {}: they go to nodes that seldom return, or that lose their copy.",
    "changes": "The model's changes were {}.",
    "plain": "Uncompressed models were {}: pass downlink=Adaptive(), and give each node m22_mod.",
    "exact": "Tensors that must be exact or fine were {}: docs/models.md says which those are.",
    "updates": "The nodes' updates were {}.",
    "replies": "Uncompressed replies, and arrays in evaluation, were {}: give each node m22_mod.",
}
_USED = ("ok", "plain", "reshaped")


@dataclass(frozen=True)
class LedgerEntry:
    """One node's training in one round.

    Attributes:
        round: The round in which the node was asked.
        node: Flower's id of the node.
        status: What became of the reply. docs/flower.md explains each value.
        codec: The name of the payload's codec, or "" for plain arrays.
        payload_bytes: Every array byte that arrived, used or not. It is the sum of `header_bytes`,
            `position_bytes`, `value_bytes` and `other_bytes`.
        nominal_bits: The paper's count, kept values × bits each, where that has a meaning.
        uncompressed_bytes: The raw size of the same arrays.
        detail: More about the status, in words.
        downlink_bytes: The array bytes that the node was sent for this training, in all tries.
        rate: The rate that the node was asked for, if its codec has one.
        error: The compression error's sum of squares over the update's, as the node reports it.
        exact_bytes: The part of `other_bytes` that is exact, or has a rate of its own. It may come
            on top of the budget.
        downlink: How the model went down: "plain", "whole", "base", "change" or "kept", with a "+"
            between tries. docs/adaptive.md explains each.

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

    @property
    def used(self) -> bool:
        """Whether the wrapped strategy received this reply's arrays."""
        return self.status in _USED


@dataclass
class _Totals:
    """The array bytes of all messages, and what they would have been without compression."""

    up: int = 0
    down: int = 0
    plain_up: int = 0
    plain_down: int = 0
    messages: int = 0
    #: The downlink's bytes, by what they were for.
    parts: Counter[str] = field(default_factory=Counter)
    #: The share of the last model's bytes that are floating-point values.
    float_share: float = 1.0


class Ledger(Sequence[LedgerEntry]):
    """An entry for each node that was asked to train, round by round.

    A strategy keeps one as `strategy.ledger`. It prints as one line, and has the totals
    `payload_bytes`, `uncompressed_bytes` and `downlink_bytes`. They include evaluation and
    queries, which have no entries.

    Args:
        entries: The entries to start with.

    Examples:
        >>> entry = LedgerEntry(1, 7, "ok", payload_bytes=100, uncompressed_bytes=10_000)
        >>> print(Ledger([entry]))
        1 of 1 replies used, 100 bytes in place of 10,000 (ratio 100.0)
    """

    def __init__(self, entries: Iterable[LedgerEntry] = ()) -> None:
        self._entries: list[LedgerEntry] = []
        self._totals = _Totals()
        self.extend(entries)

    def extend(self, entries: Iterable[LedgerEntry]) -> None:
        """Add entries at the end."""
        for entry in list(entries):
            self._totals.up += entry.payload_bytes
            self._totals.down += entry.downlink_bytes
            self._put(len(self), entry)

    @property
    def payload_bytes(self) -> int:
        """All the array bytes that arrived."""
        return self._totals.up

    @property
    def uncompressed_bytes(self) -> int:
        """The raw size of the same arrays."""
        return self._totals.plain_up

    @property
    def downlink_bytes(self) -> int:
        """All the array bytes that went to nodes."""
        return self._totals.down

    def summary(self) -> str:
        """What the run has saved in both directions, and what took most of the rest."""
        totals = self._totals
        size, plain = totals.up + totals.down, totals.plain_up + totals.plain_down
        if not (size and totals.plain_down):
            return f"{_size(totals.up)} went up and {_size(totals.down)} down."
        return (
            f"{_size(totals.up)} went up and {_size(totals.down)} down, in place of {_size(plain)} "
            f"({plain / size:.1f}× smaller). {self._advice()}"
        )

    def _advice(self) -> str:
        totals = self._totals
        if totals.plain_up + totals.plain_down < 2 * _EXCHANGE_BYTES * totals.messages:
            return (
                f"Flower's own requests, about {_size(_EXCHANGE_BYTES)} for each message, outweigh "
                "the saving on so small a model."
            )
        if totals.float_share < 0.5:
            return "Most of the model is integers or bytes, such as ciphertext, which stay exact."
        exact = sum(entry.exact_bytes for entry in self)
        coded = sum(entry.payload_bytes for entry in self if entry.codec) - exact
        replies = {"exact": exact, "updates": coded, "replies": totals.up - exact - coded}
        parts = {**totals.parts, **replies}
        largest = max(parts, key=parts.__getitem__)
        return _ADVICE[largest].format(f"{parts[largest] / (totals.up + totals.down):.0%}")

    def _put(self, row: int, entry: LedgerEntry) -> None:
        """List an entry whose bytes are counted already: at the end, or in the place of another."""
        if row < len(self):
            self._totals.plain_up -= self._entries[row].uncompressed_bytes
        self._entries[row : row + 1] = [entry]
        self._totals.plain_up += entry.uncompressed_bytes

    @overload
    def __getitem__(self, index: int) -> LedgerEntry: ...

    @overload
    def __getitem__(self, index: slice) -> "Ledger": ...

    def __getitem__(self, index: int | slice) -> "LedgerEntry | Ledger":
        return Ledger(self._entries[index]) if isinstance(index, slice) else self._entries[index]

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"<Ledger: {len(self)} entries, {self.payload_bytes:,} bytes>"

    def __str__(self) -> str:
        text = f"{sum(entry.used for entry in self)} of {len(self)} replies used, "
        text += f"{self.payload_bytes:,} bytes"
        if self.payload_bytes:
            ratio = self.uncompressed_bytes / self.payload_bytes
            text += f" in place of {self.uncompressed_bytes:,} (ratio {ratio:.1f})"
        if any(entry.downlink not in ("", "plain") for entry in self):
            text += f"; {self.downlink_bytes:,} bytes down"
            if (plain := self._totals.plain_down) and self.downlink_bytes:
                text += f" in place of {plain:,} (ratio {plain / self.downlink_bytes:.1f})"
        return text


def _size(count: float) -> str:
    for unit in ("bytes", "kB", "MB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.2f} GB"
