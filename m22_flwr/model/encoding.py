"""A whole model into a payload. `decoding` is the way back."""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass, fields, replace

import numpy as np

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.container import Body, Container
from m22_flwr.bitstream.layout import fingerprint, float_count, in_wire_order, is_float
from m22_flwr.bitstream.stream import Writer
from m22_flwr.bitstream.varint import varint
from m22_flwr.codecs.base import Codec
from m22_flwr.codecs.payload import PreviewedBody, compress, over_budget
from m22_flwr.codecs.tensors.exact import pack_exact
from m22_flwr.codecs.tensors.inputs import Update, Wishes, checked_floats
from m22_flwr.codecs.tensors.measures import energy, raw_bytes
from m22_flwr.codecs.tensors.sensitivity import statistic_tolerances
from m22_flwr.model import arrival
from m22_flwr.model.decoding import (
    NEW_BYTES_A_BYTE,
    decode_updates,
    rebuild,
    scaled,
    unfold,
    with_gains,
)
from m22_flwr.model.difference import Form, plain_form, subtract
from m22_flwr.model.policy import Policy
from m22_flwr.model.report import Report, Trailer
from m22_flwr.model.routes import Frame, Kind, Route
from m22_flwr.model.routing import Routing
from m22_flwr.model.shares import PART_ROUTE_BITS, Part, rescale, share_out
from m22_flwr.model.strong import directions
from m22_flwr.model.strong.factors import may_factor, strongest
from m22_flwr.model.subspace import Fold, Slot
from m22_flwr.store.lazy import Stream, Tensor, watched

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


def take_directions(routing: Routing) -> None:
    """Take the strong directions out of the updates that will be folded, where the policy allows.

    They come on top of the budget, so there are none under a cap.
    """
    policy, subspace = routing.policy, routing.policy.subspace
    if not (subspace and subspace.has_directions) or policy.max_rate is not None:
        return
    candidates, total, short_values = {}, 0.0, 0.0
    for name, update in routing.updates.items():
        fold, is_linear = subspace.folds.get(name, 1), routing.routes[name].is_linear(name)
        if fold > 1 and is_linear and may_factor(update.shape) and policy.rates.of(name) is None:
            with np.errstate(all="ignore"):
                factors, own = strongest(update)
            if factors is not None:
                candidates[name], total = factors, total + own
                moving_rows = np.count_nonzero(factors.left[:, 0]) / len(update)
                short_values += moving_rows * update.size / fold
    routing.directions = directions.choose(candidates, total, short_values)
    for name, factors in directions.as_factors(routing.directions).items():
        routing.updates[name] = factors.times(-1).added_to(routing.updates[name])


def folding_as_read(routing: Routing, name: str) -> Tensor:
    """A final update, for a caller that reads it once and in order. That saves a pass over it."""
    update = routing.updates[name]
    if (slot := _slot(routing, name)) is None:
        return update
    routing.folds[name] = Fold(update.shape, slot)
    return watched(update, routing.folds[name].add)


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
) -> Encoded:
    """Send `routing.updates`, which the caller may have amended.

    1. Fold and scale the updates, and share them out among the payload's parts.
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
    """
    policy, updates = routing.policy, routing.updates
    key = policy.subspace.key if policy.subspace else None
    frame = Frame(tag, routing.routes, routing.absolute, key, policy.version)
    energies = {} if codec.lossless else _fold_and_measure(routing)
    given, parts = updates, [Part(codec, [*updates])]
    if energies:
        given, parts = _given(routing, codec, energies)

    is_scaled_already = codec._has_least_error and not policy.keeps_pace
    has_gains = policy.shrinks and not (codec.lossless or is_scaled_already)
    gains = bytes(len(updates) if has_gains else 0)
    trailer = Trailer(report=Report() if energies else None, gains=gains, measurements=measurements)
    container, budget = _empty(routing, frame, codec, parts[0], trailer.pack(len(updates)))

    is_split = any(part.is_chunk for part in parts)
    bodies = _bodies(routing, given, parts, container, budget, is_previewed=decoded or has_gains)
    del given
    others = (
        _pack_part(part.codec, body) for part, body in zip(parts[1:], bodies[1:], strict=True)
    )
    strong = directions.pack(routing.directions, routing.model)
    container = replace(container, body=bodies[0], parts=b"".join(others), directions=strong)

    errors = arrival.known_errors(routing, bodies, energies)
    arrived: Stream = {}
    if decoded or has_gains or errors is None:
        arrived = unfold(
            decode_updates(container, frame, streams=codec._streams or is_split), frame
        )
    if has_gains or errors is None:
        gains, errors = arrival.measured(updates, arrived, policy, has_gains=has_gains)
        arrived = with_gains(arrived, gains)
    if energies:
        report = arrival.report(routing, energies, errors, replaced)
        trailer = replace(trailer, report=report, gains=gains)
    return Encoded(_sealed(container, trailer, routing), arrived if decoded else {}, routing, frame)


def _slot(routing: Routing, name: str) -> Slot | None:
    """The subspace into which an update is folded, unless it needs a rate of its own."""
    slot = routing.policy.subspace and routing.policy.subspace.slot(name)
    return slot if slot and 1 < slot.fold <= routing.updates[name].size else None


def _fold_and_measure(routing: Routing) -> dict[str, float]:
    """Fold what is not folded yet, and give each update's energy."""
    folds = routing.folds
    for name, update in routing.updates.items():
        if slot := _slot(routing, name):
            routing.routes[name].fold = slot.fold
            folds[name] = folds.get(name) or Fold.of(update, slot)
    return {n: folds[n].energy if n in folds else energy(u) for n, u in routing.updates.items()}


def _given(
    routing: Routing, codec: Codec, energies: Mapping[str, float]
) -> tuple[dict[str, Tensor], list[Part]]:
    """What the codecs are given, scaled and folded, and which of them gets which tensors."""
    rescale(routing, energies)
    parts, given = share_out(routing, codec, energies), {}
    for name, update in routing.updates.items():
        route, fold = routing.routes[name], routing.folds.pop(name, None)
        if fold and route.fold > 1:
            route.across = fold.slot.across
            update = fold.means() if routing.policy.least_error else fold.unbiased()
        given[name] = scaled(update, route.exponent) if route.exponent else update
    return given, parts


def _bodies(
    routing: Routing,
    given: Stream,
    parts: list[Part],
    empty: Container,
    main_room: int | None,
    *,
    is_previewed: bool,
) -> list[Body]:
    """Each part through its codec."""
    ratios = {n for n in given if (form := routing.routes[n].form) and form.form is Form.RATIO}
    tolerances = statistic_tolerances(routing.model, ratios) if ratios else {}
    is_quick = routing.policy.is_quick
    wishes = Wishes(tolerances=tolerances, is_previewed=is_previewed, is_quick=is_quick)
    bodies = []
    for part in parts:
        codec, own = part.codec, in_wire_order({name: given[name] for name in part.names})
        tensors = checked_floats(own, lossless=codec.lossless, streams=codec._streams)
        room = main_room if part is parts[0] else _part_room(part, tensors)
        body = compress(codec, Update(tensors, wishes), room) if tensors else Body()
        if room is not None and body.size > room:
            raise over_budget(codec, empty, body.size)
        if part.is_chunk and isinstance(body, PreviewedBody):  # Its preview holds all its values.
            body = Body(**{field.name: getattr(body, field.name) for field in fields(Body)})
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
            exact[name] = (
                tensor if source is None else subtract(tensor, source, plain_form(tensor), None)
            )
    structure, rigid = masks.finish(), pack_exact(exact)
    container = Container(
        version=frame.version,
        codec=codec.name,
        fingerprint=fingerprint(routing.reference),
        values=float_count(routing.model),
        frame=out.finish(),
        exact=varint(len(structure)) + structure + rigid if structure or rigid else b"",
        report=trailer,
    )
    apart = {n for n, route in routing.routes.items() if _is_apart(route, routing.policy)}
    budget = codec.budget(container.values - sum(routing.model[name].size for name in apart))
    if budget is None or not main.names:
        return container, budget
    if routing.policy.whole:  # Its rate is a precision, which names and headers must not lower.
        return container, max(budget, _PART_BYTES)
    on_top = len(rigid) + (len(structure) if routing.policy.keeps_structure else 0)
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


def _is_apart(route: Route, policy: Policy) -> bool:
    """Whether a floating-point tensor is off the main budget, and so adds nothing to it."""
    is_left_out = route.kind is Kind.EXACT or (policy.whole and route.kind is not Kind.CODED)
    return is_float(route.like.dtype) and (route.part > 0 or is_left_out)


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
