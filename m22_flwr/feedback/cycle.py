"""One node's error feedback in one round."""

from collections.abc import Mapping

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.codecs.tensors.measures import layout_checksum, norm
from m22_flwr.feedback.damping import damping, is_replaced, take_sample
from m22_flwr.feedback.residual import (
    Memory,
    MemoryState,
    add_to_model,
    carry_over,
    dropped,
    recall,
    unpack_residual,
)
from m22_flwr.feedback.settings import FeedbackSettings
from m22_flwr.store.lazy import Stream


class ErrorFeedback:
    """Train from `start`, encode what `amend` makes of the steps, and keep what `remember` gives.

    `settings` are resolved, with a weight above 0. The old memory is never changed, so a failed
    round leaves it whole.
    """

    def __init__(
        self, settings: FeedbackSettings, memory: Memory | None, number: int, reference: Tensors
    ) -> None:
        self._weight, self._gain = settings.weight or 0.0, settings.gain or 0.0
        self._in_update = settings.placement == "update"
        self._number, self._reference = number, reference
        self.state, self._residual = recall(memory, number, reference)
        self._last_samples = memory.samples if memory and self._residual else {}
        self._lengths: dict[str, float] = {}
        self._samples: dict[str, Array] = {}
        #: The tensors that each round estimates anew. They have no memory.
        self.replaced: set[str] = set()
        # A tensor with a sample is no trained weight, so its residual has no place in the model.
        self._placed = {
            name: tensor
            for name, tensor in self._residual.items()
            if not self._in_update and name not in self._last_samples
        }
        self.start = (
            add_to_model(reference, self._placed, self._weight) if self._placed else reference
        )

    def amend(self, steps: Tensors, sources: Mapping[str, Array]) -> dict[str, Array]:
        """What to encode for each step: a tensor's update of its source, which may be zero."""
        if any(n in steps and steps[n].shape != t.shape for n, t in self._residual.items()):
            self.state, self._residual, self._placed = MemoryState.EMPTY, {}, {}
        meant = dict(steps)
        for name, step in steps.items():
            owed = None
            if name in self._residual:
                owed = unpack_residual(self._residual[name])
                if self._weight != 1:
                    owed *= np.float32(self._weight)
            if not self._in_update and sources[name] is self._reference.get(name):
                self._lengths[name] = norm(step - owed if name in self._placed else step)
                continue
            before, now = self._last_samples.get(name), take_sample(sources[name], step)
            self._samples[name] = now
            if is_replaced(before, now):
                self.replaced.add(name)
                continue
            self._lengths[name] = norm(step)
            if owed is not None:
                factor = damping(owed, step, before, now)
                if factor < 1:
                    owed *= np.float32(factor)
                meant[name] = carry_over(owed, step, self._lengths[name], factor * self._gain)
        self._residual, self._placed = {}, {}
        return meant

    def remember(self, meant: Stream, arrived: Stream) -> Memory:
        """The memory for the next round, given the updates as the server will decode them."""
        residual = {
            name: dropped(np.asarray(meant[name]), np.asarray(arrived[name]), step)
            for name, step in self._lengths.items()
        }
        layout = layout_checksum(self._reference)
        return Memory(round=self._number, layout=layout, residual=residual, samples=self._samples)
