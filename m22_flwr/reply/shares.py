"""The scale and the rate at which each update meets the codec.

A codec weighs all errors alike, which is right among a network's weights. It would starve a tensor
whose numbers are of another order, such as an optimizer's moments, so those are rescaled. Tensors
that need a rate of their own are put into further *parts*, each with its own budget.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from m22_flwr.bitstream.layout import float_count
from m22_flwr.codecs.base import Codec
from m22_flwr.codecs.plus.codec import M22Plus
from m22_flwr.codecs.tensors.measures import weighted_median
from m22_flwr.codecs.tensors.roles import split_vectors
from m22_flwr.codecs.unbiased.quantizer import MAX_BITS, bits_for
from m22_flwr.reply.difference import Form
from m22_flwr.reply.routing import Routing

# A tensor is of another order if it is this many times larger or smaller than the typical one.
_ORDER = 16
_PART_RATES = (0.25, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 4.0, 6.0, 8.0, 10.0, 12.0, 15.0, MAX_BITS)
#: What the frame spends on a tensor of a further part, beyond an ordinary tensor's one bit.
PART_ROUTE_BITS = 11
# Vectors get about this many bits more than weights from every codec.
_VECTOR_EXTRA = 2.0


@dataclass(frozen=True)
class Part:
    codec: Codec
    names: list[str]


def own_energy(routing: Routing, name: str) -> float:
    """The energy beside which a tensor's error is judged. An error in a log is relative already."""
    route = routing.routes[name]
    return route.like.size * (1.0 if _is_log(routing, name) else routing.matches[name].spread ** 2)


def rescale(routing: Routing, energies: Mapping[str, float]) -> None:
    """Set the exponents of the routes. Vectors need none: each has a step of its own."""
    weights = [name for name in split_vectors(routing.updates)[0] if energies[name]]
    sizes = {name: routing.updates[name].size for name in weights}
    plain = [n for n in weights if not _is_log(routing, n)]
    typical = weighted_median([(routing.matches[name].rms, sizes[name]) for name in plain])
    usual = {n for n in plain if typical / _ORDER <= routing.matches[n].rms <= typical * _ORDER}
    level = sum(energies[n] for n in usual) / sum(sizes[n] for n in usual) if usual else 1.0
    for name in weights:
        if name not in usual and energies[name]:
            octaves = (
                math.log2(level) - math.log2(energies[name] / routing.updates[name].size)
            ) / 2
            routing.routes[name].exponent = min(max(round(octaves), -120), 120)


def share_out(routing: Routing, codec: Codec, energies: Mapping[str, float]) -> list[Part]:
    """The parts, the main one first. Sets each route's part."""
    named: dict[float, list[str]] = {}
    needy: dict[float, list[str]] = {}
    vectors = split_vectors(routing.updates)[1]
    for name in routing.updates:
        if isinstance(rate := routing.policy.rates.of(name), float):
            named.setdefault(rate, []).append(name)
        elif rate := _needed_rate(routing, codec, name, energies[name], name in vectors):
            needy.setdefault(rate, []).append(name)
    squeeze = _squeeze(routing, codec, needy)
    groups = [
        *named.items(),
        *((squeeze * rate, names) for rate, names in needy.items() if squeeze),
    ]
    parts = []
    for rate, names in groups:
        parts.append(
            Part(codec.with_rate(rate) if codec._takes_rate else M22Plus(rate=rate), names)
        )
        for name in names:
            routing.routes[name].part = len(parts)
    main = [name for name in routing.updates if not routing.routes[name].part]
    return [Part(codec, main), *parts]


def _needed_rate(
    routing: Routing, codec: Codec, name: str, energy: float, is_vector: bool
) -> float | None:
    """The least of the parts' rates that keeps the tolerance, or None if the main part does."""
    policy, rate = routing.policy, routing.policy.moved_rate or codec._rate
    if policy.tolerance is None or not energy or rate is None:
        return None
    allowed = policy.tolerance * own_energy(routing, name) / energy
    needed = bits_for(allowed)
    is_enough = needed <= 1.5 * rate + (_VECTOR_EXTRA if is_vector else 0)
    return None if is_enough else next((r for r in _PART_RATES if r >= needed), MAX_BITS)


def _squeeze(routing: Routing, codec: Codec, needy: Mapping[float, list[str]]) -> float:
    """The factor that brings the needy tensors' rates under the ceiling. 0 if none would gain."""
    if routing.policy.max_rate is None or not needy:
        return 1.0
    rate, total = codec._rate or 0.0, float_count(routing.updates)
    counts = {r: sum(routing.updates[name].size for name in names) for r, names in needy.items()}
    spare = routing.policy.max_rate * total - rate * (total - sum(counts.values()))
    spare -= PART_ROUTE_BITS * sum(map(len, needy.values()))
    squeeze = min(1.0, 0.95 * spare / sum(r * count for r, count in counts.items()))
    return squeeze if squeeze * min(counts) > rate else 0.0


def _is_log(routing: Routing, name: str) -> bool:
    form = routing.routes[name].form
    return form is not None and form.form in (Form.RATIO, Form.LOG)
