"""The node's end of the uplink: from the trained model to a payload."""

import math
from collections.abc import Mapping
from dataclasses import replace

from m22_flwr.arrays import Array, Tensors
from m22_flwr.codecs import Codec, Uncompressed, float_count, is_float, running_statistics
from m22_flwr.codecs.tensors.extremes import first_diverged
from m22_flwr.codecs.tensors.measures import (
    content_checksum,
    difference,
    energy,
    finite_sample,
    is_tiny,
    layout,
    step_lengths,
)
from m22_flwr.errors import BudgetError, UpdateError
from m22_flwr.exchange.answers import make_tag
from m22_flwr.exchange.global_model import main_record
from m22_flwr.exchange.instructions import Instructions
from m22_flwr.exchange.node import device
from m22_flwr.feedback import ErrorFeedback, Memory, MemoryState
from m22_flwr.model.encoding import encode_model, folding_as_read, route_model, take_directions
from m22_flwr.model.policy import Policy
from m22_flwr.model.reading.decoding import decode_reply
from m22_flwr.model.routes import Kind
from m22_flwr.model.routing import Routing
from m22_flwr.model.v1.reply import encode_reply
from m22_flwr.planner.harm import concentration
from m22_flwr.planner.projections import PROJECTION_BYTES, Statement, measured_names, project
from m22_flwr.store.lazy import whole

# A tensor resembles its namesake if their difference has less than this share of its energy.
_RESEMBLES = 0.25
# Projections are left out where they would take more than this share of the budget.
_MOST_PROJECTIONS = 0.25
_TRIES = 3


class Sender:
    """One node in one round. Train from `start`, call `encode`, then keep `memory`.

    Bad settings raise here, before the node spends anything on training. `reference` is what the
    node received, and must not change meanwhile. If it came through a downlink, `checksum` is that
    of the server's model, and `shared` says whether the two are equal.
    """

    def __init__(
        self,
        instructions: Instructions,
        reference: Tensors,
        memory: Memory | None,
        node_config: Mapping[str, object],
        *,
        checksum: int | None = None,
        shared: bool = True,
    ) -> None:
        self._instructions, self._reference = instructions, reference
        self._checksum, self._shared = checksum, shared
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
        for _ in range(_TRIES):
            payload, memory, exact = self._encode(codec, feedback, trained)
            if payload is None:
                return None
            if limit is None or not device.exceeds(len(payload), limit, trained):
                self.memory = memory
                return payload
            # Only now does the size show of what has no budget: exact tensors, and a codec's keep=.
            values = max(float_count(trained), 1)
            rate = limit - 8 * max(len(payload) - (codec.budget(values) or math.inf), 0) / values
            if exact and rate < limit / 8:
                break
            codec = device.lowered(codec, 0.98 * rate if rate < limit else limit, trained)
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
        policy = replace(self._instructions.policy or Policy(), shared=self._shared, exact=others)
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
        if self._checksum is None:
            self._checksum = content_checksum(main_record(self._reference))
        state = feedback.state if feedback else MemoryState.OFF
        return make_tag(self._instructions.round, self._checksum, state)

    def _encode(
        self, codec: Codec, feedback: ErrorFeedback | None, trained: Tensors
    ) -> tuple[bytes | None, Memory | None, Tensors]:
        """The payload, the next memory, and the tensors that are off the budget."""
        if (policy := self._instructions.policy) is None:
            return *self._encode_v1(codec, feedback, trained), {}
        routing = route_model(trained, self._reference, codec, self._own(policy))
        if len(routing.unmatched) == len(trained):
            return None, None, {}
        feedback = None if codec.lossless else feedback
        if feedback:
            steps = whole({n: routing.updates[n] for n in _remembered(routing.updates, trained)})
            routing.updates |= feedback.amend(
                steps, {name: routing.source_of(name) for name in steps}
            )
            del steps
        measurements = self._take_directions_and_measure(routing, codec)
        try:
            replaced = feedback.replaced if feedback else set()
            encoded = encode_model(
                routing,
                codec,
                tag=self._tag(feedback),
                decoded=bool(feedback),
                replaced=replaced,
                measurements=measurements,
            )
        except BudgetError:
            if not is_tiny(trained) or self._limit is not None:
                raise
            return self._encode(Uncompressed(), None, trained)
        memory = feedback.remember(routing.updates, encoded.arrived) if feedback else None
        return encoded.payload, memory, _off_budget(routing)

    def _take_directions_and_measure(self, routing: Routing, codec: Codec) -> bytes:
        """The statement for the planner, if it is asked for and the budget can spare it.

        The concentration is of the whole update. The projections are of what the directions leave.
        """
        names = measured_names(self._reference, routing.policy.subspace) & routing.updates.keys()
        before = {name: update for name, update in routing.updates.items() if name in names}
        take_directions(routing)
        size = len(routing.updates) + PROJECTION_BYTES
        budget = codec.budget(float_count(routing.model))
        if not self._instructions.projects or size > _MOST_PROJECTIONS * (budget or 0):
            return b""
        projections = project({name: folding_as_read(routing, name) for name in before})
        is_asked = self._instructions.tells_concentration
        return Statement(projections, concentration(before) if is_asked else None).pack()

    def _own(self, policy: Policy) -> Policy:
        """The server's policy, under this node's own limit."""
        limits = [limit for limit in (policy.max_rate, self._limit) if limit is not None]
        return replace(
            policy, max_rate=min(limits, default=None), shared=self._shared, is_reply=True
        )

    def _encode_v1(
        self, codec: Codec, feedback: ErrorFeedback | None, trained: Tensors
    ) -> tuple[bytes | None, Memory | None]:
        """For a server that reads only replies in the layout that it sent."""
        reference = self._reference
        if layout(trained) != layout(reference):
            return None, None
        if (name := first_diverged(trained, reference)) is not None:
            raise UpdateError(
                f"Tensor {name!r} holds NaN or infinity after training, so nothing was sent."
            )
        if feedback is None:
            return encode_reply(codec, trained, reference, tag=self._tag(None)), None
        names = _remembered(step_lengths(trained, feedback.start), trained)
        steps = {name: difference(trained[name], reference[name]) for name in names}
        meant = feedback.amend(steps, reference)
        carry = {
            name: meant[name] - steps[name] for name in names if meant[name] is not steps[name]
        }
        payload = encode_reply(codec, trained, reference, tag=self._tag(feedback), carry=carry)
        decoded = decode_reply(payload, reference)
        return payload, feedback.remember(
            meant, {n: difference(decoded[n], reference[n]) for n in names}
        )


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
