"""The setting by which a user leaves codecs and rates to the library."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias, get_args

from m22_flwr.checks import Problems, flag, one_of, validated
from m22_flwr.codecs.payload import MAX_RATE

Quality: TypeAlias = Literal["exact", "high", "normal", "low"]
QUALITIES: tuple[Quality, ...] = get_args(Quality)


@dataclass(frozen=True, kw_only=True)
class Adaptive:
    """Chooses a codec and a rate for each round, so that training goes as it would uncompressed.

    Give it to a strategy as `codec=`, as `downlink=`, or as both. It measures the noise that
    reaches each round's average, and keeps it in proportion to the noise that training has anyway.
    The ledger shows each choice, and the debug log says why. docs/adaptive.md explains them.

    Args:
        quality: How much harm is allowed. `"high"` allows a quarter of the noise of `"normal"`,
            and `"low"` 4.5 times as much. `"exact"` is bit for bit, and still skips what a node
            holds. The run config's `m22-quality` overrides it, and so does `M22_QUALITY` in the
            server's environment.
        max_rate: The most bits for each value, whatever that costs in accuracy. On the downlink
            it caps the changes. A node's first model is whole, and comes on top.
        weighted_sum: For `codec=`. Set it if your own code aggregates, and the new model is the
            weighted average of the replies, as in a subclass that saves checkpoints. Replies are
            then several times smaller, and each is mostly noise, which the average cancels. An
            optimizer such as Adam on the server does not cancel it.

    Raises:
        SettingsError: If `quality` is unknown, `max_rate` is not above 0 and at most 64, or an
            exact quality has a `max_rate`.

    Examples:
        >>> from flwr.serverapp.strategy import FedAvg
        >>> from m22_flwr import Adaptive, M22MessageStrategy
        >>> strategy = M22MessageStrategy(FedAvg(), codec=Adaptive(), downlink=Adaptive())
    """

    name: ClassVar[str] = "adaptive"

    quality: Quality = "normal"
    max_rate: float | None = None
    weighted_sum: bool = False

    def __post_init__(self) -> None:
        with Problems("Adaptive") as problems:
            problems.attempt(self._spell_quality)
            if self.max_rate is not None and self.quality == "exact":
                problems.add('quality="exact" takes the bits that it needs. Leave max_rate out.')
            if self.max_rate is not None:
                problems.positive("max_rate", self.max_rate, MAX_RATE)
            problems.attempt(validated, "weighted_sum", self.weighted_sum, flag)

    def _spell_quality(self) -> None:
        object.__setattr__(self, "quality", validated("quality", self.quality, one_of(*QUALITIES)))

    def settings(self) -> dict[str, Any]:
        """This as plain scalars, in the form of `Codec.settings`."""
        cap = {} if self.max_rate is None else {"max_rate": float(self.max_rate)}
        promise = {"weighted_sum": True} if self.weighted_sum else {}
        quality = {} if self.quality == "normal" else {"quality": self.quality}
        return {"codec": self.name, **quality, **cap, **promise}
