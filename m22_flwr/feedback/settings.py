"""The settings of error feedback, and the one place for their defaults."""

from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias, get_args

from m22_flwr.checks import Problems
from m22_flwr.codecs import Codec

MemoryPlacement: TypeAlias = Literal["update", "model"]

MIN_SHARE = 0.25
"""With a smaller share of the fleet in each round, memory is off unless the user asks for it.

Every node would hold half a model for a rare turn, and a simulation holds them all in one process.
"""


@dataclass(frozen=True)
class FeedbackSettings:
    """A strategy's `memory`, `memory_placement` and `memory_gain`. None asks for the default."""

    weight: float | None = None
    placement: MemoryPlacement = "update"
    gain: float | None = None

    def check(self, problems: Problems) -> None:
        """Add what is wrong with these."""
        if self.gain is not None:
            problems.number("memory_gain", self.gain, 0, 1)
            if self.gain != 0 and (self.weight == 0 or self.placement == "model"):
                problems.add("memory_gain needs a memory above 0, and memory_placement='update'.")
        if self.weight is not None:
            problems.number("memory", self.weight, 0, 1)
        if self.placement not in get_args(MemoryPlacement):
            problems.add(f"memory_placement must be 'update' or 'model', not {self.placement!r}.")

    def for_fleet(self, *, sampled: int, connected: int) -> Self:
        """The settings of a round in which `sampled` of the `connected` nodes train."""
        is_off = self.weight == 0 or (self.weight is None and sampled < MIN_SHARE * connected)
        return replace(self, weight=0.0, gain=0.0) if is_off else self

    def resolved(self, codec: Codec, *, sampled: int = 1, connected: int = 1) -> Self:
        """With no None left. A user who names the weight gets no gain unless they name that too."""
        settings = self.for_fleet(sampled=sampled, connected=connected)
        weight, gain = settings.weight, settings.gain
        if gain is None:
            gain = codec._memory_gain if weight is None else 0.0
        return replace(self, weight=codec.default_memory if weight is None else weight, gain=gain)
