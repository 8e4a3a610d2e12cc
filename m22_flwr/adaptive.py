"""The setting by which a user leaves codecs and rates to the library."""

from dataclasses import dataclass
from typing import Any, ClassVar

from m22_flwr.checks import Problems, flag, validated
from m22_flwr.codecs.payload import MAX_RATE


@dataclass(frozen=True, kw_only=True)
class Adaptive:
    """Chooses a codec and a rate for each round, so that training goes as it would uncompressed.

    Give it to a strategy as `codec=`, as `downlink=`, or as both. It measures the noise that
    reaches each round's average, and keeps it in proportion to the noise that training has anyway.
    The ledger shows each choice, and the debug log says why. docs/adaptive.md has the rules.

    Args:
        max_rate: The most bits for each value, whatever that costs in accuracy. On the downlink
            it caps the changes. A node's first model is whole, and comes on top.
        weighted_sum: For `codec=`. Set it if your own code aggregates, and only takes the weighted
            average of the replies, as a subclass that saves checkpoints does. Replies are then
            several times smaller, and each is mostly noise, which the average cancels.

    Raises:
        SettingsError: If `max_rate` is not above 0 and at most 64.

    Examples:
        >>> from flwr.serverapp.strategy import FedAvg
        >>> from m22_flwr import Adaptive, M22MessageStrategy
        >>> strategy = M22MessageStrategy(FedAvg(), codec=Adaptive(), downlink=Adaptive())
    """

    name: ClassVar[str] = "adaptive"

    max_rate: float | None = None
    weighted_sum: bool = False

    def __post_init__(self) -> None:
        with Problems("Adaptive") as problems:
            if self.max_rate is not None:
                problems.positive("max_rate", self.max_rate, MAX_RATE)
            problems.attempt(validated, "weighted_sum", self.weighted_sum, flag)

    def settings(self) -> dict[str, Any]:
        """This as plain scalars, in the form of `Codec.settings`."""
        cap = {} if self.max_rate is None else {"max_rate": float(self.max_rate)}
        promise = {"weighted_sum": True} if self.weighted_sum else {}
        return {"codec": self.name, **cap, **promise}
