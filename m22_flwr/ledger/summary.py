"""A run in three sentences: what it saved in arrays and on the socket, and what took the rest."""

from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING

from m22_flwr.ledger.entry import LedgerEntry, Totals
from m22_flwr.text import format_bytes

if TYPE_CHECKING:
    from m22_flwr.ledger.ledger import Ledger

# What Flower's requests add on the socket, with TLS and node authentication: for a message with its
# reply, and for each array in either. They fit results/overhead.json.
_MESSAGE_BYTES, _ARRAY_BYTES = 15_000, 3_000
# The advice for each way in which a model goes down.
_PURPOSES = {"plain": "plain", "whole": "whole", "base": "changes", "change": "changes"}
_ADVICE = {
    "first": "First contact was {}, which counts for less in a longer run.",
    "pretrained": "First contact was {}: nodes that hold the pretrained weights can pass base=.",
    "adapters": (
        "First contact was {}, and it is only the adapters' random start. Nodes that draw that "
        "from the server's seed can pass it as base=, for about {saving:.1f} times fewer bytes."
    ),
    "whole": "Whole models were {}: they go down if exact, or to nodes that lack a recent copy.",
    "changes": "The model's changes were {}.",
    "plain": "Uncompressed models were {}: pass downlink=Adaptive(), and give each node m22_mod.",
    "exact": "Tensors that must be exact or fine were {}: see docs/troubleshooting.md.",
    "updates": "The nodes' updates were {}.",
    "replies": "Uncompressed replies, and arrays in evaluation, were {}: give each node m22_mod.",
}


@dataclass
class Hints:
    """What the server has seen of the model. A ledger that was read from a file has none."""

    tensors: int = 0
    #: The share of its bytes that are floating-point values.
    float_share: float = 1.0
    #: What nodes could hold as a base, "pretrained" or "adapters", while none has named one.
    possible_base: str | None = None


def summary(ledger: "Ledger", totals: Totals, hints: Hints) -> str:
    up, down = format_bytes(totals.payload_bytes), format_bytes(totals.downlink_bytes)
    text = f"{up} of arrays went up and {down} down"
    if not (totals.total_bytes and totals.uncompressed_downlink_bytes):
        return f"{text}."
    own, plain = totals.total_bytes, totals.uncompressed_total_bytes
    text += f", in place of {format_bytes(plain)} ({plain / own:.1f}× smaller)."
    if hints.tensors:
        added = [request_bytes(entry, hints.tensors) for entry in ledger.messages]
        own, plain = own + sum(each for each, _ in added), plain + sum(each for _, each in added)
        text += (
            f" With Flower's own requests, a socket carries about {format_bytes(own)} in place of "
            f"{format_bytes(plain)} ({plain / own:.1f}×)."
        )
    return f"{text} {_advice(ledger, totals, hints)}"


def request_bytes(entry: LedgerEntry, tensors: int) -> tuple[int, int]:
    """What Flower's requests add to a message on the socket, and would add without M22."""
    ways = entry.downlink.split("+")
    plain_down = tensors * bool(entry.uncompressed_downlink_bytes)
    plain_up = tensors * bool(entry.uncompressed_bytes)
    down = sum(plain_down if way in ("", "plain") else 1 for way in ways)
    up = 1 if entry.codec else plain_up
    own = len(ways) * _MESSAGE_BYTES + (down + up) * _ARRAY_BYTES
    return own, _MESSAGE_BYTES + (plain_down + plain_up) * _ARRAY_BYTES


def _advice(ledger: "Ledger", totals: Totals, hints: Hints) -> str:
    if totals.uncompressed_total_bytes < 2 * _MESSAGE_BYTES * totals.messages:
        return (
            f"Flower's own requests, about {format_bytes(_MESSAGE_BYTES)} for each message, "
            "outweigh the saving on so small a model."
        )
    if hints.float_share < 0.5:
        return "Most of the model is integers or bytes, such as ciphertext, which stay exact."
    exact = sum(entry.exact_bytes for entry in ledger)
    coded = sum(entry.payload_bytes for entry in ledger if entry.codec) - exact
    rest = totals.payload_bytes - exact - coded
    parts = {**_downlink_parts(ledger), "exact": exact, "updates": coded, "replies": rest}
    largest = max(parts, key=parts.__getitem__)
    advice = _ADVICE[(hints.possible_base or largest) if largest == "first" else largest]
    saving = totals.total_bytes / max(totals.total_bytes - parts[largest], 1)
    return advice.format(f"{parts[largest] / totals.total_bytes:.0%} of the bytes", saving=saving)


def _downlink_parts(ledger: "Ledger") -> Counter[str]:
    """The downlink's bytes, by what each message's last try was for."""
    parts: Counter[str] = Counter()
    served: set[int] = set()
    for entry in ledger.messages:
        way = entry.downlink.rpartition("+")[2]
        if way not in _PURPOSES:
            continue
        is_first = way == "whole" and entry.node not in served
        parts["first" if is_first else _PURPOSES[way]] += entry.downlink_bytes
        if entry.used:
            served.add(entry.node)
    return parts
