"""A whole model into a payload. `decoding` is the way back."""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass, replace

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.container import Body, Container
from m22_flwr.bitstream.layout import fingerprint, float_count, in_wire_order, is_float
from m22_flwr.bitstream.stream import Writer
from m22_flwr.bitstream.varint import varint
from m22_flwr.codecs.base import Codec
from m22_flwr.codecs.payload import MeasuredBody, compress, over_budget
from m22_flwr.codecs.plus.codec import M22Plus
from m22_flwr.codecs.tensors.exact import pack_exact
from m22_flwr.codecs.tensors.inputs import checked_floats
from m22_flwr.codecs.tensors.measures import dot, energy, raw_bytes
from m22_flwr.codecs.tensors.roles import split_vectors
from m22_flwr.codecs.tensors.sensitivity import Update, statistic_tolerances
from m22_flwr.model.decoding import GAIN_UNIT, NEW_BYTES_A_BYTE, decode_updates, rebuild
from m22_flwr.model.difference import Form, plain_form, subtract
from m22_flwr.model.policy import Policy
from m22_flwr.model.report import REPORT_BYTES, Report
from m22_flwr.model.routes import Frame, Kind, Route
from m22_flwr.model.routing import Routing
from m22_flwr.model.shares import PART_ROUTE_BITS, Part, own_energy, rescale, share_out
from m22_flwr.model.subspace import folded

# What travels exactly counts against the budget up to this share of it, and comes on top if more.
_INSIDE_SHARE = 0.1
# Masks and palettes may take this share of a fixed budget.
_STRUCTURE_SHARE = 0.5
_LEAST_BODY_BYTES, _PART_BYTES = 20, 48
# A header, a frame and the least body take about this, and a byte for each tensor.
_OVERHEAD_BYTES = 64
# In the mean over a model, no tensor counts as more wrong than this.
_MOST_NOISE = 4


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
    #: If they were asked for: the updates as the codec returns them. `model` uses them up.
    arrived: dict[str, Array]
    _routing: Routing
    _frame: Frame

    def model(self) -> dict[str, Array]:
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
) -> Encoded:
    """Send `routing.updates`, which the caller may have amended. `decoded` asks what will arrive.

    `replaced` names tensors that each round estimates anew, for the report.
    """
    policy, updates = routing.policy, routing.updates
    frame = Frame(
        tag, routing.routes, routing.absolute, policy.subspace.key if policy.subspace else None
    )
    energies = {} if codec.lossless else {name: energy(update) for name, update in updates.items()}
    given, parts = (
        _given(routing, codec, energies) if energies else (updates, [Part(codec, [*updates])])
    )
    has_gains = policy.shrinks and not codec.lossless and not _has_least_error(codec)
    report_bytes = REPORT_BYTES + (len(updates) if has_gains else 0) if energies else 0
    container, budget = _empty(routing, frame, codec, parts[0], report_bytes)

    ratios = {n for n in updates if (form := routing.routes[n].form) and form.form is Form.RATIO}
    tolerances = statistic_tolerances(routing.model, ratios) if ratios else {}
    bodies = []
    for part in parts:
        tensors = checked_floats(
            in_wire_order({n: given[n] for n in part.names}), lossless=codec.lossless
        )
        room = budget if part is parts[0] else _part_room(part, tensors)
        bodies.append(
            compress(part.codec, Update(tensors, tolerances), room) if tensors else Body()
        )
        if room is not None and bodies[-1].size > room:
            raise over_budget(part.codec, container, bodies[-1].size)
    del given, tensors
    packed = (
        replace(container, codec=p.codec.name, body=b) for p, b in zip(parts, bodies, strict=True)
    )
    container = replace(container, body=bodies[0], parts=b"".join(map(_pack_part, [*packed][1:])))

    errors = _known_errors(routing, bodies, energies)
    arrived, gains = {}, b""
    if decoded or has_gains or (energies and errors is None):
        arrived = decode_updates(replace(container, report=b""), frame)
        gains = (
            bytes(_shrink(arrived[name], updates[name]) for name in in_wire_order(updates))
            if has_gains
            else b""
        )
        errors = {name: energy(updates[name] - arrived[name]) for name in energies}
    report = (
        _report(routing, energies, errors, replaced).pack() + gains
        if energies and errors is not None
        else b""
    )
    container = replace(container, report=report)
    return Encoded(_padded(container, routing), arrived if decoded else {}, routing, frame)


def _given(
    routing: Routing, codec: Codec, energies: Mapping[str, float]
) -> tuple[dict[str, Array], list[Part]]:
    """What the codecs are given, scaled and folded, and which of them gets which tensors."""
    subspace, sums = routing.policy.subspace, {}
    for name, fold in subspace.folds.items() if subspace else ():
        if subspace and name in routing.updates and 1 < fold <= routing.updates[name].size:
            routing.routes[name].fold, is_mean = fold, routing.policy.least_error
            sums[name] = folded(routing.updates[name], fold, subspace.key, name, mean=is_mean)
    rescale(routing, energies)
    parts, given = share_out(routing, codec, energies), {}
    for name, update in routing.updates.items():
        route = routing.routes[name]
        tensor = sums[name] if route.fold > 1 else update
        given[name] = np.asarray(np.ldexp(tensor, route.exponent)) if route.exponent else tensor
    return given, parts


def _empty(
    routing: Routing, frame: Frame, codec: Codec, main: Part, report_bytes: int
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
        version=2,
        codec=codec.name,
        fingerprint=fingerprint(routing.reference),
        values=float_count(routing.model),
        frame=out.finish(),
        exact=varint(len(structure)) + structure + rigid if structure or rigid else b"",
        report=bytes(report_bytes),
    )
    apart = {n for n, route in routing.routes.items() if _is_apart(route, routing.policy)}
    budget = codec.budget(container.values - sum(routing.model[name].size for name in apart))
    if budget is None or not main.names:
        return container, budget
    on_top = len(rigid) + (len(structure) if routing.policy.keeps_structure else 0)
    if on_top <= _INSIDE_SHARE * budget:
        on_top = 0
    # The routes into other parts come on top with those parts. Many would starve the main one.
    on_top += PART_ROUTE_BITS * (len(routing.updates) - len(main.names)) // 8
    room = container.room(budget + on_top) - routing.policy.spent
    if room < _LEAST_BODY_BYTES:
        # The budget of a whole downlink or of a few leftover tensors need not pay for the frame.
        if not (apart or routing.policy.whole):
            raise over_budget(codec, container, _LEAST_BODY_BYTES)
        room = max(budget, _PART_BYTES)
    return container, room


def _is_apart(route: Route, policy: Policy) -> bool:
    """Whether a floating-point tensor is off the main budget, and so adds nothing to it."""
    is_left_out = route.kind is Kind.EXACT or (policy.whole and route.kind is not Kind.CODED)
    return is_float(route.like.dtype) and (route.part > 0 or is_left_out)


def _part_room(part: Part, tensors: Tensors) -> int:
    return max(part.codec.budget(float_count(tensors)) or 0, _PART_BYTES)


def _pack_part(container: Container) -> bytes:
    bare = Container(
        version=2, codec=container.codec, fingerprint=bytes(4), values=0, body=container.body
    ).pack()
    return varint(len(bare)) + bare


def _has_least_error(codec: Codec) -> bool:
    return isinstance(codec, M22Plus) and not codec.m


def _shrink(arrived: Array, meant: Array) -> int:
    """Scale `arrived` in place by the gain that leaves the least error, and return its code."""
    total = energy(arrived)
    code = min(max(round(GAIN_UNIT * dot(arrived, meant) / total), 0), 255) if total else 0
    arrived *= np.float32(code / GAIN_UNIT)
    return code


def _known_errors(
    routing: Routing, bodies: list[Body], energies: Mapping[str, float]
) -> dict[str, float] | None:
    """Each tensor's error, if the codecs have measured it. That of folding is its expectation."""
    errors = dict(energies)
    for body in bodies:
        if body.size and not (isinstance(body, MeasuredBody) and body.errors is not None):
            return None
        for name, error in (
            body.errors.items() if isinstance(body, MeasuredBody) and body.errors else ()
        ):
            route = routing.routes[name]
            of_folding = routing.policy.fold_noise(route.fold) * energies[name]
            errors[name] = route.fold * error / 4.0**route.exponent + of_folding
    return errors


def _report(
    routing: Routing, energies: Mapping[str, float], errors: Mapping[str, float], replaced: Set[str]
) -> Report:
    own = {name: own_energy(routing, name) for name in energies}
    noises = {name: errors[name] / own[name] if own[name] else 0.0 for name in energies}
    suspects = routing.lost or [name for name in replaced if name in noises] or noises
    worst = max(suspects, key=noises.__getitem__)
    # Running statistics move far and arrive finely, and would hide the error of the weights.
    counted = [name for name in split_vectors(routing.updates)[0] if energies[name]] or energies
    weights = {name: 4.0 ** routing.routes[name].exponent for name in counted}
    meant = sum(weights[name] * energies[name] for name in counted)
    sizes = {name: routing.model[name].size for name in energies}
    return Report(
        error=sum(weights[name] * errors[name] for name in counted) / meant if meant else 0.0,
        model_error=sum(sizes[name] * min(noises[name], _MOST_NOISE) for name in sizes)
        / float_count(routing.model),
        worst_error=noises[worst],
        worst=list(in_wire_order(routing.model)).index(worst),
        lost_zeros=bool(routing.lost),
        replaced=worst in replaced,
    )


def _padded(container: Container, routing: Routing) -> bytes:
    """The payload, long enough to vouch for the tensors that it makes its decoder allocate."""
    payload = container.pack()
    new = {
        n: t
        for n, t in routing.model.items()
        if n not in routing.reference or routing.reference[n].nbytes < t.nbytes
    }
    if (short := raw_bytes(new) // NEW_BYTES_A_BYTE - len(payload)) <= 0:
        return payload
    report = container.report.ljust(REPORT_BYTES, b"\0")
    padding = bytes([GAIN_UNIT]) * (len(routing.updates) + short)  # As gains, these change nothing.
    return replace(container, report=report + padding).pack()
