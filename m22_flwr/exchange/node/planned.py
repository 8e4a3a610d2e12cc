"""A reply under `Adaptive`: check the plan against the probe, sketch, and work out the rate."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from m22_flwr.bitstream.layout import float_count
from m22_flwr.bitstream.noise import derived_seed
from m22_flwr.codecs import Codec
from m22_flwr.codecs.payload import MAX_RATE
from m22_flwr.codecs.tensors.measures import energy
from m22_flwr.codecs.unbiased.quantizer import bits_for
from m22_flwr.codecs.unbiased.segments import moved_values
from m22_flwr.exchange import sketched
from m22_flwr.planner.constants import LEAST_BYTES, TOLERANCE
from m22_flwr.planner.probe import Probe, Undoing
from m22_flwr.planner.uplink import NoisePlan
from m22_flwr.reply.routing import Routing
from m22_flwr.reply.shares import own_energy
from m22_flwr.sketch.linear import Coefficients, Sketch
from m22_flwr.store.lazy import Stream

# Under a cap, so much of it is left for headers and for the chance of an entropy code.
_RESERVE = 0.05


@dataclass(frozen=True)
class Planned:
    """The codec for what is not sketched, and two sections of the payload."""

    codec: Codec
    sketch: bytes = b""
    measurements: bytes = b""


def follow_plan(
    routing: Routing,
    codec: Codec,
    plan: NoisePlan,
    sketches: Mapping[str, Sketch],
    probe: Probe | None,
) -> Planned:
    """Take the sketched tensors out of `routing`. Its policy's `max_rate` binds the whole reply."""
    plan, probed = _checked(plan, probe, routing.own_updates(), sketches) if probe else (plan, None)
    found = _sketched(routing, sketches) if plan.sketch_noise else {}
    for name in found:
        routing.leave_out(name)

    values, moved_rate = max(float_count(routing.model), 1), bits_for(plan.noise)
    sketch_bits = bits_for(plan.sketch_noise) * sketched.coded_values(found) if found else 0.0
    other_bits = moved_rate * sum(map(moved_values, routing.updates.values()))
    other_bits = max(
        other_bits, 8 * LEAST_BYTES - sketch_bits, 8 * (LEAST_BYTES / 8 + len(routing.model))
    )

    cap, section = routing.policy.max_rate, b""
    share = min((1 - _RESERVE) * cap * values / (sketch_bits + other_bits), 1) if cap else 1.0
    if found:
        seed = derived_seed(getattr(codec, "seed", None), "sketch")
        section = sketched.pack(found, sketches, seed, int(share * sketch_bits / 8))
    left = cap and cap - 8 * len(section) / values
    routing.policy = replace(routing.policy, moved_rate=share * moved_rate, max_rate=left)
    rate = min(other_bits / values, left or MAX_RATE)
    return Planned(codec.with_rate(rate), section, probed.pack() if probed else b"")


def _checked(
    plan: NoisePlan, probe: Probe, updates: Stream, sketches: Mapping[str, Sketch]
) -> tuple[NoisePlan, Undoing | None]:
    """The plan to follow, and P under it.

    A small tensor tells P only coarsely. Beside sketched ones it gets little noise, and so counts
    for little.
    """
    ratios = {name: sketch.buckets.ratio for name, sketch in sketches.items() if plan.sketch_noise}
    probed = probe.measure(updates, {name: ratios.get(name, plan.noise) for name in updates})
    if plan.passes(probed):
        return plan, probed
    probed = probe.measure(updates)
    return plan.cautious(probed), probed


def _sketched(routing: Routing, sketches: Mapping[str, Sketch]) -> dict[str, Coefficients]:
    """The coefficients of each update whose sketch leaves its tensor within the tolerance."""
    found, partners = {}, routing.policy.partners
    for name, update in routing.own_updates().items():
        if name in sketches:
            with np.errstate(all="ignore"):
                own = sketches[name].project(update)
            error = (sketches[name].buckets.ratio - 1) * energy(own.sums)
            beside = max(own_energy(routing, name), update.size * partners.get(name, 0) ** 2)
            if error <= TOLERANCE * beside:
                found[name] = own
    return found
