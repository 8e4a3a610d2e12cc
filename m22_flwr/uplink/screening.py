"""The server's checks on one reply: what it cost, and whether it may be aggregated."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.container import MAGIC, unpack
from m22_flwr.bitstream.layout import in_wire_order, is_float
from m22_flwr.codecs import Codec, Uncompressed, describe
from m22_flwr.codecs.payload import opened
from m22_flwr.codecs.tensors.extremes import first_diverged
from m22_flwr.codecs.tensors.measures import (
    TINY_BYTES,
    difference,
    layout_difference,
    raw_bytes,
    step_lengths,
)
from m22_flwr.codecs.tensors.rules import TensorRates, shown
from m22_flwr.errors import PayloadError
from m22_flwr.global_model import GlobalModel
from m22_flwr.ledger import LedgerEntry
from m22_flwr.model.matching import Matcher
from m22_flwr.model.reading.decoding import decode_opened
from m22_flwr.model.report import Report
from m22_flwr.model.routing import is_text_for_numbers
from m22_flwr.uplink.tag import make_tag, memory_state


@dataclass(kw_only=True, eq=False)
class Invitation:
    """What one node was asked. `max_norm` is the length to which it was told to clip its update."""

    round: int
    node: int
    model: GlobalModel
    codec: Codec
    older_codec: Codec
    rates: TensorRates
    max_norm: float | None = None
    #: For each try: how the model went down, and its bytes.
    tries: list[tuple[str, int]] = field(default_factory=list)
    #: Where the ledger lists the node as absent, once it does.
    row: int | None = None

    def entry(self) -> LedgerEntry:
        """The ledger's entry for as long as no reply has come."""
        return LedgerEntry(
            self.round,
            self.node,
            "absent",
            detail="no reply arrived",
            downlink_bytes=sum(size for _, size in self.tries),
            downlink="+".join(kind for kind, _ in self.tries),
            rate=getattr(self.codec, "rate", None),
        )

    def is_answered_by(self, tag: int) -> bool:
        return tag == make_tag(self.round, self.model.checksum, memory_state(tag))

    def decode(self, payload: bytes) -> Tensors:
        """The node's model: its update, added to the server's own model."""
        reference = self.model.main if _version(payload) == 1 else self.model.arrays
        container = opened(payload, reference)
        model: Tensors = decode_opened(container, reference)
        is_exact = self.codec.lossless and container.codec == self.codec.name
        return (
            model
            if self.max_norm is None or is_exact
            else _clipped(model, reference, self.max_norm)
        )


@dataclass(frozen=True, kw_only=True)
class Reply:
    """What one node sent back: a `payload`, plain `arrays`, `unreadable` ones, or an `error`.

    `size` is the bytes of all arrays as they arrived. `side_bytes` of them are small further
    records, which travel beside the model as they are. `round` is that of the message which this
    answers, where the API tells.
    """

    node: int
    size: int = 0
    side_bytes: int = 0
    payload: bytes | None = None
    arrays: Tensors = field(default_factory=dict)
    unreadable: str | None = None
    error: str | None = None
    round: int | None = None


@dataclass(frozen=True)
class Screened:
    """A reply's ledger entry. For a good payload: its `model`, and what the node says of it."""

    entry: LedgerEntry
    model: Tensors | None = None
    memory: int = 0
    report: Report | None = None
    worst: str = ""


def screen(number: int, reply: Reply, invitation: Invitation | None) -> Screened:
    """Examine a reply that arrives in round `number`. No reply makes this raise."""
    entry = invitation.entry() if invitation else LedgerEntry(number, reply.node, "absent")
    entry = replace(entry, detail="", payload_bytes=reply.size, other_bytes=reply.size)
    if reply.error is not None:
        return Screened(replace(entry, status="failed", detail=reply.error))
    if reply.payload is None:
        return Screened(_screen_plain(entry, reply, invitation))
    if invitation is not None:
        entry = replace(
            entry, uncompressed_bytes=raw_bytes(invitation.model.main) + reply.side_bytes
        )
    try:
        return _screen_payload(entry, reply, reply.payload, invitation)
    except PayloadError as error:
        return Screened(replace(entry, status="damaged", detail=str(error)))


def _screen_plain(entry: LedgerEntry, reply: Reply, invitation: Invitation | None) -> LedgerEntry:
    if reply.unreadable is not None:
        return replace(entry, status="damaged", detail=reply.unreadable)
    raw = raw_bytes(reply.arrays)
    entry = replace(
        entry,
        status="plain",
        rate=None,
        value_bytes=raw,
        other_bytes=reply.size - raw,
        uncompressed_bytes=raw + reply.side_bytes,
    )
    if invitation is not None and (
        change := layout_difference(reply.arrays, invitation.model.main)
    ):
        entry = replace(entry, status="reshaped", detail=f"tensor {change}")
    return _with_sound_values(entry, reply.arrays, invitation)


def _with_sound_values(
    entry: LedgerEntry, model: Tensors, invitation: Invitation | None
) -> LedgerEntry:
    sent = invitation.model.arrays if invitation else {}
    rates = invitation.rates if invitation else TensorRates()
    if (name := first_diverged(model, sent, rates.is_exact)) is not None:
        return replace(
            entry, status="non-finite", detail=f"tensor {shown(name)} holds NaN or infinity"
        )
    for name in model.keys() & sent.keys():
        if model[name].shape == sent[name].shape and is_text_for_numbers(model[name], sent[name]):
            detail = f"tensor {shown(name)} was sent as numbers, and has dtype {model[name].dtype}"
            return replace(entry, status="damaged", detail=detail)
    return entry


def _screen_payload(
    entry: LedgerEntry, reply: Reply, payload: bytes, invitation: Invitation | None
) -> Screened:
    info = describe(payload)
    on_top = info.sections["exact"] + info.sections.get("parts", 0)
    entry = replace(
        entry,
        codec=info.codec,
        header_bytes=info.header_bytes,
        position_bytes=info.position_bytes,
        value_bytes=info.value_bytes,
        other_bytes=info.other_bytes + reply.size - len(payload),
        nominal_bits=info.nominal_bits,
        error=None if info.error is None else float(f"{info.error:.3g}"),
        exact_bytes=on_top,
    )
    if invitation is None or not invitation.is_answered_by(info.tag or 0):
        detail = "the payload was made for another round or another global model"
        detail = detail if invitation else "no round awaits this payload from this node"
        return Screened(replace(entry, status="stale", detail=detail))
    is_new = _version(payload) > 1
    codec = invitation.codec if is_new else invitation.older_codec
    entry = replace(entry, rate=getattr(codec, "rate", None))
    budget, size = codec.budget(info.values), len(payload) - is_new * on_top
    is_over = budget is not None and size > budget
    # What is tiny may exceed its budget: a whole model, or what the exact tensors leave of one.
    if is_over and not (
        is_new and size <= 2 * TINY_BYTES and (on_top or info.codec == Uncompressed.name)
    ):
        detail = f"the payload has {size:,} bytes, and the budget is {budget:,}"
        return Screened(replace(entry, status="over-budget", detail=detail))

    model = invitation.decode(payload)
    entry = replace(entry, status="ok", uncompressed_bytes=raw_bytes(model) + reply.side_bytes)
    matcher = Matcher(invitation.model.arrays)
    if unknown := {name: t for name, t in model.items() if not matcher.knows(name, t)}:
        sent = {
            name: invitation.model.arrays[name]
            for name in unknown.keys() & invitation.model.arrays.keys()
        }
        entry = replace(
            entry, status="reshaped", detail=f"tensor {layout_difference(unknown, sent)}"
        )
    entry = _with_sound_values(entry, model, invitation)
    if not entry.used:
        return Screened(entry)
    report = Report.unpack(unpack(payload).report) if is_new else None
    worst = [*in_wire_order(model)][report.worst :][:1] if report else []
    return Screened(entry, model, memory_state(info.tag or 0), report, "".join(worst))


def _version(payload: bytes) -> int:
    return payload[len(MAGIC)]


def _clipped(model: Tensors, sent: Tensors, max_norm: float) -> Tensors:
    """`model` with its update no longer than `max_norm`.

    Quantization and memory can lengthen an update that the node had clipped, and the noise of
    differential privacy is sized for the clipped length.
    """
    alike = {
        n: t
        for n, t in model.items()
        if n in sent and t.shape == sent[n].shape and is_float(sent[n].dtype)
    }
    steps = step_lengths(alike, sent)
    length = math.hypot(*steps.values())
    if length <= max_norm:
        return model
    clipped = dict(model)
    for name in steps:
        step = difference(model[name], sent[name]) * (max_norm / length)
        clipped[name] = np.asarray(sent[name] + step).astype(model[name].dtype)
    return clipped
