"""How much of each update arrives: its error, the gain that lessens it, and the report of both."""

from collections.abc import Mapping, Set

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.container import Body
from m22_flwr.bitstream.layout import float_count, in_wire_order
from m22_flwr.codecs.payload import MeasuredBody
from m22_flwr.codecs.tensors.measures import dot, energy
from m22_flwr.codecs.tensors.roles import split_vectors
from m22_flwr.reply.report import GAIN_UNIT, Report
from m22_flwr.reply.routing import Routing
from m22_flwr.reply.shares import own_energy
from m22_flwr.store.lazy import Stream

# In the mean over a model, no tensor counts as more wrong than this.
_MOST_NOISE = 4


def measured(meant: Stream, arrived: Stream, *, has_gains: bool) -> tuple[bytes, dict[str, float]]:
    """The gains, if there are to be any, and each tensor's error."""
    gains, errors = bytearray(), {}
    for name, update in in_wire_order(meant).items():
        true, found = np.asarray(update), np.asarray(arrived[name])
        if has_gains:
            gains.append(min(round(GAIN_UNIT * _gain(true, found)), 255))
            found = found * np.float32(gains[-1] / GAIN_UNIT)
        errors[name] = energy(np.asarray(true - found))
    return bytes(gains), errors


def known_errors(
    routing: Routing, bodies: list[Body], energies: Mapping[str, float]
) -> dict[str, float] | None:
    """Each tensor's error, if the codecs have measured it."""
    errors = dict(energies)
    for body in bodies if energies else ():
        if body.size and not (isinstance(body, MeasuredBody) and body.errors is not None):
            return None
        for name, error in (
            body.errors.items() if isinstance(body, MeasuredBody) and body.errors else ()
        ):
            errors[name] = error / 4.0 ** routing.routes[name].exponent
    return errors


def report(
    routing: Routing, energies: Mapping[str, float], errors: Mapping[str, float], replaced: Set[str]
) -> Report:
    """What the payload says of these `errors`, beside the `energies` that were meant."""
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


def _gain(true: Array, found: Array) -> float:
    """The factor on `found` that leaves the least error."""
    overlap = dot(found, true)
    return overlap / energy(found) if overlap > 0 else 0.0
