"""A whole model, or a change of one, as a payload of the downlink."""

from collections.abc import Set
from dataclasses import dataclass, field, replace

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import float_count
from m22_flwr.bitstream.noise import derived_seed
from m22_flwr.codecs import Codec, Unbiased
from m22_flwr.codecs.tensors.measures import difference, energy
from m22_flwr.downlink.blob import ENVELOPE_BYTES
from m22_flwr.downlink.stillness import still_rows
from m22_flwr.model.encoding import Encoded, encode_model, route_model
from m22_flwr.model.policy import Policy, Subspace
from m22_flwr.model.routing import Routing
from m22_flwr.model.subspace import energy_inside

#: Bits a value for a whole model that a node builds on: its error stays for as long as the copy.
KEPT_RATE = 8.0
#: The same for a model that serves one message. Its error is the node's own, and averages out.
PASSING_RATE = 4.0
#: Bits for each value of a subspace.
SUBSPACE_RATE = 2.7
# A change lies in a subspace if this share of its energy does.
_INSIDE = 0.9
_LEAST_VALUES = 1024


@dataclass(frozen=True, kw_only=True)
class Method:
    """How a change goes down. Unless it is `chained`, each message has the whole model."""

    codec: Codec
    policy: Policy = field(default_factory=Policy)
    chained: bool = True


def encode_whole(
    model: Tensors,
    method: Method,
    *,
    frozen: Set[str],
    kept: Set[str],
    seed: int,
    decoded: bool = False,
) -> Encoded:
    """`model` at a few bits a value. `frozen` tensors are exact, or left out if they are `kept`."""
    codec, rate = method.codec, KEPT_RATE if method.chained else PASSING_RATE
    if not codec.lossless:
        codec = Unbiased(rate=max(rate, getattr(codec, "rate", None) or 0), seed=seed)
    exact = frozenset() if codec.lossless else frozen
    policy = _for_nodes(Policy(rates=method.policy.rates.at_least(rate), whole=True), exact, kept)
    return encode_model(
        route_model(model, model if kept else {}, codec, policy), codec, decoded=decoded
    )


def encode_change(
    model: Tensors,
    copy: Tensors,
    old: Tensors,
    method: Method,
    *,
    frozen: Set[str],
    kept: Set[str],
    seed: int,
) -> Encoded:
    """What takes the nodes' `copy` towards `model`, which the server has in place of `old`."""
    codec, policy = method.codec, _for_nodes(replace(method.policy, least_error=True), frozen, kept)
    routing = route_model(model, copy, codec, policy)
    if policy.subspace:
        codec = _confine(routing, old, policy.subspace)
    if isinstance(codec, Unbiased):
        codec = replace(codec, seed=derived_seed(codec.seed, seed))
    return encode_model(routing, codec, decoded=True)


def _for_nodes(policy: Policy, frozen: Set[str], kept: Set[str]) -> Policy:
    return replace(
        policy,
        shared=False,
        keeps_structure=True,
        exact=frozen,
        unchanged=kept,
        spent=ENVELOPE_BYTES,
    )


def _confine(routing: Routing, old: Tensors, subspace: Subspace) -> Codec:
    """Confine the routing to what the nodes' replies can have moved, and return the codec for that."""
    outside, values, total = set(), 0.0, float_count(routing.model)
    for name, update in routing.updates.items():
        new, fold = routing.model[name], subspace.folds.get(name, 1)
        if len(rows := still_rows(old[name], new)):
            update[rows] = 0
        step = difference(new, old[name])
        if fold > 1 and energy_inside(step, fold, subspace.key, name) < _INSIDE * energy(step):
            outside.add(name)
            total -= update.size
        else:
            values += update.size * (1 - len(rows) / len(update) if len(rows) else 1) / fold
    routing.policy = replace(routing.policy, subspace=replace(subspace, outside=outside))
    rate = SUBSPACE_RATE * max(values, _LEAST_VALUES) / max(total, _LEAST_VALUES)
    return Unbiased(rate=min(rate, routing.policy.max_rate or rate))
