"""One message in the ledger, and sums over several."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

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

#: The `detail` of a reply that has a sketch begins with this.
SKETCHED = "sketched"
_USED = ("ok", "plain", "reshaped")


@dataclass(frozen=True)
class LedgerEntry:
    """One message to a node, and its reply.

    Attributes:
        round: The round in which the node was asked.
        node: Flower's id of the node.
        status: What became of the reply. docs/ledger.md explains each value.
        codec: The name of the payload's codec, "masked" under SecAgg+, or "" for plain arrays.
        payload_bytes: Every array byte that arrived, used or not. It is the sum of `header_bytes`,
            `position_bytes`, `value_bytes` and `other_bytes`.
        nominal_bits: The paper's count, kept values × bits each, where that has a meaning.
        uncompressed_bytes: The raw size of the same arrays.
        detail: More about the status, in words.
        downlink_bytes: The array bytes that the node was sent for this message, in all tries.
        rate: The rate that the node was asked for, if its codec has one. Under `Adaptive()`, it is
            the planned bits for each value that changed and is not sketched. See `spent_rate`.
        error: The compression error's sum of squares over the update's, as the node reports it.
        exact_bytes: The part of `other_bytes` that may come on top of `rate`: tensors that are
            exact, and those that only get more bits than the rest.
        downlink: How the model went down: "plain", "whole", "base", "change" or "kept", with a "+"
            between tries. docs/adaptive.md explains each.
        kind: "train", "evaluate" or "query". Outside a round's own messages: "parameters" for an
            initial model from a node, "inquiry" about a base, and "protocol" for SecAgg+'s stages.
            The first has node 0, and an inquiry has an entry only if no model followed it.
        uncompressed_downlink_bytes: What Flower would have sent in place of `downlink_bytes`.
        spent_rate: The bits of `payload_bytes` for each floating-point value of the model.
        server_seconds: What the server took to code the model, and to check and decode the reply.
            A model that several nodes are sent counts for the first. Aggregation is not counted.
        node_seconds: What the node took to decode the model and code its reply, as it reports.
            It is None for a node without M22, and under SecAgg+.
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
        >>> from m22_flwr import Ledger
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
