"""The node's end of the uplink: from the trained model to a payload."""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace

from m22_flwr.arrays import Array, Tensors
from m22_flwr.codecs import Codec, Uncompressed, float_count, is_float, running_statistics
from m22_flwr.codecs.tensors.measures import energy, finite_sample, is_tiny
from m22_flwr.errors import BudgetError, UpdateError
from m22_flwr.exchange.answers import with_state
from m22_flwr.exchange.instructions import Instructions
from m22_flwr.exchange.node import device
from m22_flwr.exchange.node.planned import Planned, follow_plan
from m22_flwr.feedback import ErrorFeedback, Memory, MemoryState
from m22_flwr.planner.probe import Probe
from m22_flwr.reply.encoding import encode_model, route_model
from m22_flwr.reply.routes import Kind
from m22_flwr.reply.routing import Routing
from m22_flwr.sketch.linear import Sketch
from m22_flwr.store.lazy import whole

# A tensor resembles its namesake if their difference has less than this share of its energy.
_RESEMBLES = 0.25
_TRIES = 3


@dataclass(frozen=True, kw_only=True)
class Received:
    """What is known of the node's model, beside its values."""

    #: Whether it is the server's, bit for bit.
    is_exact: bool = True
    #: The tensors that the server has rounded.
    rounded: Set[str] = frozenset()
    #: The maps under which updates may be sketched, and the probe that is in it.
    sketches: Mapping[str, Sketch] = field(default_factory=dict)
    probe: Probe | None = None
    #: See `Policy`.
    partners: Mapping[str, float] = field(default_factory=dict)


class Sender:
    """One node in one round. Train from `start`, call `encode`, then keep `memory`.

    Bad settings raise here, before the node spends anything on training. `reference` is the model
    that the node received, and must not change meanwhile.
    """

    def __init__(
        self,
        instructions: Instructions,
        reference: Tensors,
        received: Received,
        memory: Memory | None,
        node_config: Mapping[str, object],
    ) -> None:
        self._instructions, self._reference, self._received = instructions, reference, received
        self._policy = replace(
            instructions.policy,
            shared=received.is_exact,
            rounded=received.rounded,
            partners=received.partners,
        )
        self._limit = device.device_rate(node_config)
        self._codec = instructions.codec
        if self._limit is not None and device.exceeds(
            self._codec.budget(float_count(reference)), self._limit, reference
        ):
            self._codec = device.lowered(self._codec, self._limit, reference)
        self.memory = memory
        self._feedback = self._feedback_for(self._codec)
        if self._limit is None:  # Then no second try needs it, and it can go once it is used.
            self.memory = None
        self.start = self._feedback.start if self._feedback else reference

    def encode(self, trained: Tensors) -> bytes | None:
        """The payload, or None if nothing in `trained` derives from the reference."""
        codec, feedback, limit = self._codec, self._feedback, self._limit
        cap, values = limit, max(float_count(trained), 1)
        for _ in range(_TRIES):
            payload, memory, exact = self._encode(codec, feedback, trained, cap)
            if payload is None:
                return None
            if limit is None or not device.exceeds(len(payload), limit, trained):
                self.memory = memory
                return payload
            # Only now does the size show of what has no budget: exact tensors, and a codec's keep=.
            own = (cap or 0) * values / 8 if self._instructions.noise else codec.budget(values)
            rate = limit - 8 * max(len(payload) - (own or math.inf), 0) / values
            if exact and rate < limit / 8:
                break
            codec = device.lowered(codec, 0.98 * rate if rate < limit else limit, trained)
            cap = 0.98 * rate if self._instructions.noise else limit
            feedback = self._feedback_for(codec)
        assert limit is not None
        assert payload is not None
        raise device.too_much_exact(limit, len(payload), exact or trained)

    def encode_echo(self, reply: Tensors) -> bytes | None:
        """The payload of a reply to evaluation or a query, or None if it has nothing of the model.

        Such a reply may hold anything, so all that does not resemble the model travels exactly.
        """
        others = {name for name, t in reply.items() if not _resembles(t, self._reference.get(name))}
        if len(others) == len(reply):
            return None
        policy = replace(self._policy, exact=others)
        routing = route_model(reply, self._reference, self._codec, policy)
        try:
            return encode_model(routing, self._codec, tag=self._tag(None)).payload
        except (BudgetError, UpdateError):
            return None

    def _feedback_for(self, codec: Codec) -> ErrorFeedback | None:
        settings, number = self._instructions.feedback.resolved(codec), self._instructions.round
        return (
            ErrorFeedback(settings, self.memory, number, self._reference)
            if settings.weight
            else None
        )

    def _tag(self, feedback: ErrorFeedback | None) -> int:
        return with_state(self._instructions.tag, feedback.state if feedback else MemoryState.OFF)

    def _encode(
        self, codec: Codec, feedback: ErrorFeedback | None, trained: Tensors, cap: float | None
    ) -> tuple[bytes | None, Memory | None, Tensors]:
        """The payload, the next memory, and the tensors that are off the budget."""
        received, policy = self._received, self._policy
        cap = min(filter(None, [policy.max_rate, cap]), default=None)
        policy = replace(policy, max_rate=cap, is_reply=True)
        routing = route_model(trained, self._reference, codec, policy)
        if len(routing.unmatched) == len(trained):
            return None, None, {}
        feedback = None if codec.lossless else feedback
        if feedback:
            steps = whole({n: routing.updates[n] for n in _remembered(routing.updates, trained)})
            sources = {name: routing.source_of(name) for name in steps}
            routing.updates |= feedback.amend(steps, sources)
            del steps
        planned = Planned(codec)
        if (plan := self._instructions.noise) and not codec.lossless:
            planned = follow_plan(routing, codec, plan, received.sketches, received.probe)
        try:
            encoded = encode_model(
                routing,
                planned.codec,
                tag=self._tag(feedback),
                decoded=bool(feedback),
                replaced=feedback.replaced if feedback else set(),
                measurements=planned.measurements,
                sketch=planned.sketch,
            )
        except BudgetError:
            if not is_tiny(trained) or self._limit is not None:
                raise
            return self._encode(Uncompressed(), None, trained, None)
        memory = feedback.remember(routing.updates, encoded.arrived) if feedback else None
        return encoded.payload, memory, _off_budget(routing)


def _resembles(tensor: Array, namesake: Array | None) -> bool:
    if namesake is None or namesake.shape != tensor.shape:
        return False
    if not (is_float(tensor.dtype) and is_float(namesake.dtype)):
        return True  # It travels exactly in any case, and for nothing if it is unchanged.
    own, sent = finite_sample(tensor, 256), finite_sample(namesake, 256)
    return energy(own - sent) <= _RESEMBLES * energy(own)


def _remembered(moved: Mapping[str, object], trained: Tensors) -> list[str]:
    """Running statistics have no memory: each round estimates them anew, so no error is owed."""
    statistics = running_statistics(trained)
    return [name for name in trained if name in moved and name not in statistics]


def _off_budget(routing: Routing) -> Tensors:
    return {
        n: routing.model[n] for n, r in routing.routes.items() if r.part or r.kind is Kind.EXACT
    }
