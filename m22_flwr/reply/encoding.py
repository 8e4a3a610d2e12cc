"""A whole model into a payload. `decoding` is the way back."""

import math
from collections.abc import Set
from dataclasses import dataclass, replace

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.container import VERSION, Body, Container
from m22_flwr.bitstream.layout import fingerprint, float_count, in_wire_order, is_float
from m22_flwr.bitstream.stream import Writer
from m22_flwr.bitstream.varint import varint
from m22_flwr.codecs.base import Codec
from m22_flwr.codecs.payload import compress, over_budget
from m22_flwr.codecs.tensors.exact import pack_exact
from m22_flwr.codecs.tensors.inputs import Update, Wishes, checked_floats
from m22_flwr.codecs.tensors.measures import energy, raw_bytes
from m22_flwr.codecs.tensors.sensitivity import statistic_tolerances
from m22_flwr.reply import arrival
from m22_flwr.reply.decoding import (
    NEW_BYTES_A_BYTE,
    decode_updates,
    rebuild,
    scaled,
    with_gains,
)
from m22_flwr.reply.difference import Form, plain_form, subtract
from m22_flwr.reply.policy import Policy
from m22_flwr.reply.report import Report, Trailer
from m22_flwr.reply.routes import Frame, Kind, Route
from m22_flwr.reply.routing import Routing
from m22_flwr.reply.shares import PART_ROUTE_BITS, Part, rescale, share_out
from m22_flwr.store.lazy import Stream

# What travels exactly counts against the budget up to this share of it, and comes on top if more.
_INSIDE_SHARE = 0.1
# Masks and palettes may take this share of a fixed budget.
_STRUCTURE_SHARE = 0.5
_LEAST_BODY_BYTES, _PART_BYTES = 20, 48
# A header, a frame and the least body take about this, and a byte for each tensor.
_OVERHEAD_BYTES = 64


def route_model(model: Tensors, reference: Tensors, codec: Codec, policy: Policy) -> Routing:
    """Decide how each tensor of `model` travels to a decoder that holds `reference`."""
    values = float_count(model)
    budget = codec.budget(values)
    if policy.keeps_structure and policy.max_rate is not None:
        allowance = policy.max_rate * values / 8 - (1 - _STRUCTURE_SHARE) * (budget or 0)
    else:
        allowance = (
            math.inf
            if policy.keeps_structure or budget is None
            else _STRUCTURE_SHARE * max(budget - _OVERHEAD_BYTES - len(model), 0)
        )
    return Routing(model, reference, policy, lossless=codec.lossless, allowance=allowance)


@dataclass(frozen=True)
class Encoded:
    payload: bytes
    #: If they were asked for: the updates as the decoder will have them.
    arrived: Stream
    _routing: Routing
    _frame: Frame

    def model(self) -> Stream:
        """The model as the decoder will have it, given that `arrived` was asked for."""
        routing = self._routing
        exact = {
            n: routing.model[n]
            for n, r in routing.routes.items()
            if r.kind in (Kind.EXACT, Kind.PALETTE)
        }
        return rebuild(self._frame, routing.reference, exact, self.arrived)


def encode_model(
    routing: Routing,
    codec: Codec,
    *,
    tag: int = 0,
    decoded: bool = False,
    replaced: Set[str] = frozenset(),
    measurements: bytes = b"",
    sketch: bytes = b"",
) -> Encoded:
    """Send `routing.updates`, which the caller may have amended.

    1. Scale the updates, and share them out among the payload's parts.
    2. Write the frame and what travels exactly. The rest of the budget is the main part's.
    3. Give each part to its codec.
    4. Report how much arrives.

    Args:
        routing: How each tensor travels.
        codec: For the main part.
        tag: Binds the payload to its round.
        decoded: Whether the caller wants to know what will arrive.
        replaced: The tensors that each round estimates anew, for the report.
        measurements: For the server's planner. They come out of the budget.
        sketch: The section of the tensors that the caller has sketched. It comes on top.
    """
    policy, updates = routing.policy, routing.updates
    frame = Frame(tag, routing.routes, routing.absolute)
    energies = {} if codec.lossless else {name: energy(each) for name, each in updates.items()}
    parts = [Part(codec, [*updates])]
    if energies:
        rescale(routing, energies)
        parts = share_out(routing, codec, energies)

    has_gains = policy.least_error and not (codec.lossless or codec._has_least_error)
    gains = bytes(len(updates) if has_gains else 0)
    trailer = Trailer(report=Report() if energies else None, gains=gains, measurements=measurements)
    container, budget = _empty(routing, frame, codec, parts[0], trailer.pack(len(updates)))

    bodies = _bodies(routing, parts, container, budget, is_previewed=decoded or has_gains)
    others = (
        _pack_part(part.codec, body) for part, body in zip(parts[1:], bodies[1:], strict=True)
    )
    container = replace(container, body=bodies[0], parts=b"".join(others), sketch=sketch)

    errors = arrival.known_errors(routing, bodies, energies)
    arrived: Stream = {}
    if decoded or has_gains or errors is None:
        arrived = decode_updates(container, frame, streams=codec._streams)
    if has_gains or errors is None:
        gains, errors = arrival.measured(updates, arrived, has_gains=has_gains)
        arrived = with_gains(arrived, gains)
    if energies:
        report = arrival.report(routing, energies, errors, replaced)
        trailer = replace(trailer, report=report, gains=gains)
    return Encoded(_sealed(container, trailer, routing), arrived if decoded else {}, routing, frame)


def _bodies(
    routing: Routing,
    parts: list[Part],
    empty: Container,
    main_room: int | None,
    *,
    is_previewed: bool,
) -> list[Body]:
    """Each part through its codec."""
    given = {n: scaled(u, routing.routes[n].exponent) for n, u in routing.updates.items()}
    ratios = {n for n in given if (form := routing.routes[n].form) and form.form is Form.RATIO}
    tolerances = statistic_tolerances(routing.model, ratios) if ratios else {}
    wishes = Wishes(tolerances=tolerances, is_previewed=is_previewed)
    bodies = []
    for part in parts:
        codec, own = part.codec, in_wire_order({name: given[name] for name in part.names})
        tensors = checked_floats(own, lossless=codec.lossless, streams=codec._streams)
        room = main_room if part is parts[0] else _part_room(part, tensors)
        body = compress(codec, Update(tensors, wishes), room) if tensors else Body()
        if room is not None and body.size > room:
            raise over_budget(codec, empty, body.size)
        bodies.append(body)
    return bodies


def _empty(
    routing: Routing, frame: Frame, codec: Codec, main: Part, trailer: bytes
) -> tuple[Container, int | None]:
    """The container without its bodies, and the bytes that are left for the main one."""
    out, masks, exact = Writer(), Writer(), {}
    frame.write(out, masks, routing.reference)
    for name, tensor in in_wire_order(routing.model).items():
        route = routing.routes[name]
        source = None if route.source is None else routing.reference[route.source]
        if route.palette:
            route.palette.write(masks)
            route.palette.write_values(masks, tensor, source)
        elif route.kind is Kind.EXACT:
            exact[name] = tensor if source is None else subtract(tensor, source, plain_form(tensor))
    structure, rigid = masks.finish(), pack_exact(exact)
    container = Container(
        version=VERSION,
        codec=codec.name,
        fingerprint=fingerprint(routing.reference),
        values=float_count(routing.model),
        frame=out.finish(),
        exact=varint(len(structure)) + structure + rigid if structure or rigid else b"",
        report=trailer,
    )
    apart = {n for n, route in routing.routes.items() if _is_apart(route)}
    budget = codec.budget(container.values - sum(routing.model[name].size for name in apart))
    if budget is None or not main.names:
        return container, budget
    has_patch = any(route.structure.patch for route in frame.routes.values())
    on_top = len(rigid) + (len(structure) if routing.policy.keeps_structure or has_patch else 0)
    if on_top <= _INSIDE_SHARE * budget:
        on_top = 0
    # The routes into other parts come on top with those parts. Many would starve the main one.
    on_top += PART_ROUTE_BITS * (len(routing.updates) - len(main.names)) // 8
    room = container.room(budget + on_top) - routing.policy.spent
    if room < _LEAST_BODY_BYTES:
        if not apart:
            raise over_budget(codec, container, _LEAST_BODY_BYTES)
        room = max(budget, _PART_BYTES)  # A few leftover tensors need not pay for the frame.
    return container, room


def _is_apart(route: Route) -> bool:
    """Whether a floating-point tensor is off the main budget, and so adds nothing to it."""
    return is_float(route.like.dtype) and (route.part > 0 or route.kind is Kind.EXACT)


def _part_room(part: Part, tensors: Tensors) -> int:
    return max(part.codec.budget(float_count(tensors)) or 0, _PART_BYTES)


def _pack_part(codec: Codec, body: Body) -> bytes:
    bare = Container(version=2, codec=codec.name, fingerprint=bytes(4), values=0, body=body).pack()
    return varint(len(bare)) + bare


def _sealed(container: Container, trailer: Trailer, routing: Routing) -> bytes:
    """The payload, long enough to vouch for the tensors that it makes its decoder allocate."""
    coded, reference = len(routing.updates), routing.reference
    payload = replace(container, report=trailer.pack(coded)).pack()
    new = {
        name: tensor
        for name, tensor in routing.model.items()
        if name not in reference or reference[name].nbytes < tensor.nbytes
    }
    if (short := raw_bytes(new) // NEW_BYTES_A_BYTE - len(payload)) <= 0:
        return payload
    return replace(container, report=replace(trailer, padding=short).pack(coded)).pack()
