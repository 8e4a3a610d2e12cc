"""The checks on one reply: what it cost, and whether the strategy may have it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.container import Container
from m22_flwr.bitstream.layout import in_wire_order, is_float
from m22_flwr.codecs import Codec, Uncompressed
from m22_flwr.codecs.payload import opened
from m22_flwr.codecs.tensors.extremes import first_diverged, is_finite
from m22_flwr.codecs.tensors.measures import (
    TINY_BYTES,
    difference,
    layout_difference,
    raw_bytes,
    step_lengths,
)
from m22_flwr.codecs.tensors.rules import TensorRates, shown
from m22_flwr.errors import PayloadError
from m22_flwr.exchange.global_model import GlobalModel
from m22_flwr.exchange.server.replies.gauge import Gauge
from m22_flwr.exchange.server.replies.restored import Restored
from m22_flwr.exchange.server.replies.summing import Sum
from m22_flwr.exchange.server.table import TRAIN, Answer, Transfer
from m22_flwr.ledger import LedgerEntry
from m22_flwr.log import log_traceback
from m22_flwr.model.decoding import read_short_form, unfold
from m22_flwr.model.matching.matcher import Matcher
from m22_flwr.model.reading.decoding import decode_opened
from m22_flwr.model.reading.description import describe
from m22_flwr.model.report import Report
from m22_flwr.model.routes import Kind, Route
from m22_flwr.model.routing import is_text_for_numbers
from m22_flwr.model.strong.factors import Factors
from m22_flwr.store.lazy import whole
from m22_flwr.store.scratch import Scratch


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
    #: Tensors that are known to have come back as they were sent.
    untouched: frozenset[str] = frozenset()
    #: Those that are the sent ones plus an update, and the strong directions in those updates.
    linear: frozenset[str] = frozenset()
    factors: Mapping[str, Factors] = field(default_factory=dict)
    #: Whether the round's gauge has it.
    is_measured: bool = False


@dataclass(frozen=True, kw_only=True)
class Sinks:
    """Where a good reply goes, beside the strategy."""

    total: Sum | None = None
    gauge: Gauge | None = None
    scratch: Scratch | None = None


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
        return _check_plain(entry, answer, transfer)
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
    on_top = info.sections["exact"] + sum(
        info.sections.get(name, 0) for name in ("parts", "directions")
    )
    entry = replace(
        entry,
        codec=info.codec,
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

    is_v1 = "parts" not in info.sections
    codec = transfer.instructions.older_codec if is_v1 else transfer.instructions.codec
    entry = replace(entry, rate=codec._rate)
    budget, size = codec.budget(info.values), len(payload) - (0 if is_v1 else on_top)
    # What is tiny may exceed its budget: a whole model, or what the exact tensors leave of one.
    is_tiny = not is_v1 and size <= 2 * TINY_BYTES and (on_top or info.codec == Uncompressed.name)
    if transfer.kind == TRAIN and budget is not None and size > budget and not is_tiny:
        detail = f"the payload has {size:,} bytes, and the budget is {budget:,}"
        return Checked(replace(entry, status="over-budget", detail=detail))

    reference = transfer.model.main if is_v1 else transfer.model.arrays
    container = opened(payload, reference)
    decode = partial(_decode, payload, reference, codec, transfer.max_norm)
    checked = _restore(entry, answer, transfer, container, decode, sinks)
    if checked.restored is None or is_v1:
        return checked
    report = Report.unpack(container.report)
    names = list(in_wire_order(checked.restored.layout))
    return replace(checked, report=report, worst="".join(names[report.worst : report.worst + 1]))


def _restore(
    entry: LedgerEntry,
    answer: Answer,
    transfer: Transfer,
    container: Container,
    decode: Callable[[], Tensors],
    sinks: Sinks,
) -> Checked:
    """Decode a payload once: into the round's sum if that takes it, or else into a model."""
    sent, terms, reading = transfer.model, None, None
    routes: Mapping[str, Route] = {}
    factors: Mapping[str, Factors] = {}
    if container.version == 1 or transfer.max_norm is not None:
        model = layout = decode()
    else:
        short = read_short_form(container, sent.arrays)
        layout = {name: route.like for name, route in short.frame.routes.items()}
        reading = sinks.gauge and sinks.gauge.read(short, transfer, answer.weight)
        terms = sinks.total and sinks.total.terms(short, answer.weight)
        if terms:
            model, updates = {**terms.whole, **terms.rest}, terms.updates
        else:
            model, updates = whole(short.model(sent.arrays)), unfold(short.updates, short.frame)
        routes, factors = short.frame.routes, short.factors

    entry = replace(entry, status="ok", uncompressed_bytes=raw_bytes(layout) + answer.side_bytes)
    if change := _unknown_tensor(layout, sent):
        entry = replace(entry, status="reshaped", detail=f"tensor {change}")
    checked = _with_sound_values(entry, model, transfer)
    if not checked.entry.used:
        return checked
    restored = Restored(layout, decode, sinks.scratch)
    if sinks.gauge and reading:
        sinks.gauge.add(reading, updates, factors, model)
    if sinks.total and terms:
        sinks.total.add(restored, terms, answer.weight)
        restored.rest = terms.rest
    else:
        restored.keep(model)
    linear = frozenset(name for name, route in routes.items() if route.is_linear(name))
    return replace(
        checked,
        restored=restored,
        untouched=frozenset(name for name in linear if routes[name].kind is Kind.UNCHANGED),
        linear=linear,
        factors=factors,
        is_measured=bool(reading),
    )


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


def _decode(payload: bytes, sent: Tensors, codec: Codec, max_norm: float | None) -> Tensors:
    """The node's model: its update, added to the server's own model."""
    container = opened(payload, sent)
    model = decode_opened(container, sent)
    is_exact = codec.lossless and container.codec == codec.name
    return model if max_norm is None or is_exact else _clipped(model, sent, max_norm)


def _clipped(model: Tensors, sent: Tensors, max_norm: float) -> Tensors:
    """`model` with its update no longer than `max_norm`.

    Quantization and a residual can lengthen an update that the node had clipped, and the noise of
    differential privacy is sized for the clipped length.
    """
    alike = {
        name: tensor
        for name, tensor in model.items()
        if name in sent and tensor.shape == sent[name].shape and is_float(sent[name].dtype)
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
