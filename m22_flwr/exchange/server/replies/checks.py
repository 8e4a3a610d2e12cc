"""The checks on one reply: what it cost, and whether the strategy may have it."""

from dataclasses import dataclass, replace
from functools import partial

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import in_wire_order
from m22_flwr.codecs import Uncompressed
from m22_flwr.codecs.tensors.extremes import first_diverged, is_finite
from m22_flwr.codecs.tensors.measures import (
    TINY_BYTES,
    layout_difference,
    raw_bytes,
)
from m22_flwr.codecs.tensors.rules import TensorRates, shown
from m22_flwr.errors import PayloadError
from m22_flwr.exchange.global_model import GlobalModel
from m22_flwr.exchange.server.replies.reader import ReplyReader
from m22_flwr.exchange.server.replies.restored import Restored
from m22_flwr.exchange.server.replies.summing import Sum
from m22_flwr.exchange.server.table import TRAIN, Answer, Transfer
from m22_flwr.ledger import LedgerEntry
from m22_flwr.ledger.entry import SKETCHED
from m22_flwr.log import log_traceback
from m22_flwr.planner.gauge import Gauge
from m22_flwr.planner.promise import Promise
from m22_flwr.reply.matcher import Matcher
from m22_flwr.reply.report import Report
from m22_flwr.reply.routing import is_text_for_numbers
from m22_flwr.reply.stored.description import describe
from m22_flwr.store.spill import Spill


@dataclass(frozen=True)
class Checked:
    """A reply's ledger entry and, for a good payload, the model that takes its place."""

    entry: LedgerEntry
    restored: Restored | None = None
    #: What the node says of its error, and the tensor that it names.
    report: Report | None = None
    worst: str = ""
    #: Tensors that hold NaN or infinity by design.
    non_finite: frozenset[str] = frozenset()


@dataclass(frozen=True, kw_only=True)
class Sinks:
    """Where a good reply goes, beside the strategy."""

    total: Sum | None = None
    gauge: Gauge | None = None
    promise: Promise | None = None
    spill: Spill | None = None


def absent_entry(transfer: Transfer) -> LedgerEntry:
    """The ledger's entry for as long as no reply has come."""
    ways = [each.way for each in transfer.tries if not each.is_inquiry] or ["inquiry"]
    return LedgerEntry(
        transfer.round,
        transfer.node,
        "absent",
        detail="no reply arrived",
        payload_bytes=transfer.spent_bytes,
        other_bytes=transfer.spent_bytes,
        downlink_bytes=sum(each.size for each in transfer.tries),
        downlink="+".join(ways),
        rate=transfer.instructions.codec._rate if transfer.instructions else None,
        kind=transfer.kind,
        uncompressed_downlink_bytes=transfer.model.plain_bytes + transfer.other_bytes,
        server_seconds=round(transfer.coding.seconds, 3),
    )


def check(number: int, answer: Answer, transfer: Transfer | None, sinks: Sinks) -> Checked:
    """Examine an answer that arrives in round `number`. No answer makes this raise."""
    unasked = LedgerEntry(number, answer.node, "absent", kind=answer.kind)
    entry = absent_entry(transfer) if transfer else unasked
    size = entry.payload_bytes + answer.size
    entry = replace(entry, detail="", payload_bytes=size, other_bytes=size)
    if answer.error is not None:
        return Checked(replace(entry, status="failed", detail=answer.error))
    if answer.is_masked and transfer is not None:
        plain_bytes = raw_bytes(transfer.model.main)
        return Checked(replace(entry, status="ok", codec="masked", uncompressed_bytes=plain_bytes))
    if answer.payload is None:
        checked = _check_plain(entry, answer, transfer)
        if sinks.promise and checked.entry.used:
            sinks.promise.receive(answer.arrays)
        return checked
    if transfer is not None:
        plain_bytes = raw_bytes(transfer.model.main) + answer.side_bytes
        entry = replace(entry, uncompressed_bytes=plain_bytes)
    try:
        return _check_payload(entry, answer, answer.payload, transfer, sinks)
    except PayloadError as error:
        log_traceback(error)
        return Checked(replace(entry, status="damaged", detail=str(error)))


def _check_plain(entry: LedgerEntry, answer: Answer, transfer: Transfer | None) -> Checked:
    if answer.unreadable is not None:
        return Checked(replace(entry, status="damaged", detail=answer.unreadable))
    raw = raw_bytes(answer.arrays)
    entry = replace(
        entry,
        status="plain",
        rate=None,
        value_bytes=raw,
        other_bytes=entry.payload_bytes - raw,
        uncompressed_bytes=(raw or answer.size - answer.side_bytes) + answer.side_bytes,
    )
    if answer.kind != TRAIN:  # Only a training is expected to return the model, or any array.
        return Checked(entry if answer.arrays else replace(entry, status="ok"))
    if transfer and (change := layout_difference(answer.arrays, transfer.model.main)):
        entry = replace(entry, status="reshaped", detail=f"tensor {change}")
    return _with_sound_values(entry, answer.arrays, transfer)


def _with_sound_values(entry: LedgerEntry, model: Tensors, transfer: Transfer | None) -> Checked:
    if transfer and transfer.kind != TRAIN:
        return Checked(entry)
    sent = transfer.model.arrays if transfer else {}
    policy = transfer and transfer.instructions and transfer.instructions.policy
    rates = policy.rates if policy else TensorRates()
    suspects = {name: tensor for name, tensor in model.items() if not is_finite(tensor)}
    if (name := first_diverged(suspects, sent, rates.is_exact)) is not None:
        detail = f"tensor {shown(name)} holds NaN or infinity"
        return Checked(replace(entry, status="non-finite", detail=detail))
    for name in model.keys() & sent.keys():
        if model[name].shape == sent[name].shape and is_text_for_numbers(model[name], sent[name]):
            detail = f"tensor {shown(name)} was sent as numbers, and has dtype {model[name].dtype}"
            return Checked(replace(entry, status="damaged", detail=detail))
    return Checked(entry, non_finite=frozenset(suspects))


def _check_payload(
    entry: LedgerEntry, answer: Answer, payload: bytes, transfer: Transfer | None, sinks: Sinks
) -> Checked:
    info = describe(payload)
    on_top = info.sections["exact"] + info.sections.get("parts", 0)
    entry = replace(
        entry,
        codec=info.codec,
        detail=SKETCHED if info.sections.get("sketch") else "",
        header_bytes=info.header_bytes,
        position_bytes=info.position_bytes,
        value_bytes=info.value_bytes,
        other_bytes=info.other_bytes + entry.payload_bytes - len(payload),
        nominal_bits=info.nominal_bits,
        error=None if info.error is None else float(f"{info.error:.3g}"),
        exact_bytes=on_top,
    )
    if transfer is None or transfer.instructions is None or not transfer.has_tag(info.tag):
        detail = "the payload was made for another round or another global model"
        detail = detail if transfer else "no round awaits this payload from this node"
        return Checked(replace(entry, status="stale", detail=detail))

    budget, size = transfer.instructions.budget(info.values), len(payload) - on_top
    # What is tiny may exceed its budget: a whole model, or what the exact tensors leave of one.
    is_tiny = size <= 2 * TINY_BYTES and (on_top or info.codec == Uncompressed.name)
    if transfer.kind == TRAIN and budget is not None and size > budget and not is_tiny:
        detail = f"the payload has {size:,} bytes, and the budget is {budget:,}"
        return Checked(replace(entry, status="over-budget", detail=detail))
    return _restore(entry, answer, transfer, payload, sinks)


def _restore(
    entry: LedgerEntry, answer: Answer, transfer: Transfer, payload: bytes, sinks: Sinks
) -> Checked:
    """Decode a payload once: into the round's sum if that takes it, or else into a model."""
    reply = ReplyReader(payload, transfer)
    contents, found = reply.read()
    layout = {name: route.like for name, route in contents.frame.routes.items()}
    may_add = transfer.max_norm is None
    terms = sinks.total.terms(contents, found, answer.weight) if sinks.total and may_add else None
    probe = dict(sinks.total.errors) if sinks.total else {}
    model = {**terms.whole, **terms.rest} if terms else reply.model(contents, found, probe)

    entry = replace(entry, status="ok", uncompressed_bytes=raw_bytes(layout) + answer.side_bytes)
    if change := _unknown_tensor(layout, transfer.model):
        entry = replace(entry, status="reshaped", detail=f"tensor {change}")
    checked = _with_sound_values(entry, model, transfer)
    if not checked.entry.used:
        return checked
    if sinks.gauge:
        reply.measure(contents, found, sinks.gauge, answer.weight)
    decode = partial(reply.decode, sinks.total if terms else None, probe)
    restored = Restored(layout, decode, sinks.spill, sinks.promise)
    if sinks.total and terms:
        told = transfer.instructions
        is_coarse = bool(told and not told.noise and not told.codec.lossless)
        sinks.total.add(restored, terms, answer.weight, is_coarse=is_coarse)
        restored.rest = terms.rest
    else:
        restored.keep(model)
    report = contents.trailer.report or Report()
    worst = "".join(list(in_wire_order(layout))[report.worst : report.worst + 1])
    return replace(checked, restored=restored, report=report, worst=worst)


def _unknown_tensor(layout: Tensors, sent: GlobalModel) -> str | None:
    """A tensor that derives from nothing that was sent, in words."""
    strange = {
        name: like
        for name, like in layout.items()
        if name not in sent.arrays or sent.arrays[name].shape != like.shape
    }
    matcher = Matcher(sent.arrays if strange else {})
    unknown = {name: like for name, like in strange.items() if not matcher.knows(name, like)}
    namesakes = {name: sent.arrays[name] for name in unknown.keys() & sent.arrays.keys()}
    return layout_difference(unknown, namesakes)
