"""A payload as a node's whole model: its update, added to the server's own model."""

import math
from dataclasses import replace

import numpy as np

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.container import VERSION
from m22_flwr.bitstream.layout import is_float
from m22_flwr.bitstream.stream import require
from m22_flwr.codecs.payload import opened
from m22_flwr.codecs.tensors.measures import difference, step_lengths
from m22_flwr.exchange import sketched
from m22_flwr.exchange.server.replies.summing import Sum
from m22_flwr.exchange.server.table import Transfer
from m22_flwr.exchange.sketched import Sketched
from m22_flwr.planner.gauge import Gauge
from m22_flwr.planner.probe import Undoing
from m22_flwr.reply.decoding import Contents, read_contents
from m22_flwr.reply.routes import Kind
from m22_flwr.sketch.layer import added
from m22_flwr.store.lazy import whole


class ReplyReader:
    """For the reply to one transfer. Its methods raise `PayloadError` for a damaged payload."""

    def __init__(self, payload: bytes, transfer: Transfer) -> None:
        assert transfer.instructions
        self._payload, self._sent, self._max_norm = payload, transfer.model, transfer.max_norm
        self._instructions, delivery = transfer.instructions, transfer.tries[-1].delivery
        tensors = delivery.version.tensors if delivery and delivery.version else {}
        self._sketches = {name: each.open.sketch for name, each in tensors.items() if each.open}
        self._errors = delivery.errors if delivery else {}

    def read(self) -> tuple[Contents, Sketched]:
        container = opened(self._payload, self._sent.arrays)
        require(container.version == VERSION, "it is of no version that a node writes")
        contents = read_contents(container, self._sent.arrays)
        found, routes = sketched.unpack(container.sketch, self._sketches), contents.frame.routes
        are_added = (n in routes and routes[n].kind is Kind.UNCHANGED for n in found)
        require(all(are_added), "a sketched tensor has another route")
        return contents, found

    def decode(self, total: Sum | None, probe: Tensors) -> Tensors:
        """The model of a reply that is a member of `total`, or else has this `probe`."""
        contents, found = self.read()
        if total is None:
            return self.model(contents, found, probe)
        total.close()
        found = {**found, **total.sketches(contents.updates)}
        updates = {name: each for name, each in contents.updates.items() if name not in found}
        return self.model(replace(contents, updates=updates), found, total.errors, total)

    def model(
        self, contents: Contents, found: Sketched, probe: Tensors, total: Sum | None = None
    ) -> Tensors:
        """With the server's `probe` in each reply, the mean that a strategy takes has it too."""
        sent, moved, updates = self._sent.arrays, {}, dict(contents.updates)
        for name in probe.keys() & updates.keys():
            if contents.frame.routes[name].is_linear(name) and not contents.frame.absolute:
                updates[name] = update = np.array(updates[name], order="C")
                update.reshape(-1)[: len(probe[name])] += probe[name]
        for name, (sketch, own) in found.items():
            start, own = total.as_member(name, own) if total else (sent[name], own)
            like = contents.frame.routes[name].like
            moved[name] = added(start, [sketch.expand(own)], 1, like, f"{self._sent.seed}{name}")
        model = whole(replace(contents, updates=updates).model(sent, moved))
        is_exact = contents.frame.absolute and self._instructions.codec.lossless
        return (
            model if self._max_norm is None or is_exact else _clipped(model, sent, self._max_norm)
        )

    def measure(self, contents: Contents, found: Sketched, gauge: Gauge, weight: float) -> None:
        routes, sent, trailer = contents.frame.routes, self._sent.arrays, contents.trailer
        updates = {
            name: update
            for name, update in contents.updates.items()
            if name in sent and routes[name].is_difference(name) and not contents.frame.absolute
        }
        plan = self._instructions.noise
        noises = trailer.report.error if trailer.report else 0.0, plan.sketch_noise if plan else 0.0
        gauge.add(weight, updates, {name: own for name, (_, own) in found.items()}, noises)
        if weight > 0:
            gauge.add_undoing(Undoing.unpack(trailer.measurements), updates, self._errors)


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
