"""What noise costs, as far as the rounds so far have shown.

Noise N in each round costs about N · price of that round's progress, where price = |P| / (2 C).
P is the share of an error that one training undoes, and C the agreement of the nodes.
"""

from dataclasses import dataclass, field, replace

from m22_flwr.planner import constants as c
from m22_flwr.planner.gauge import Reading
from m22_flwr.planner.probe import Undoing, pooled


@dataclass(frozen=True, kw_only=True)
class Price:
    """The fields are those of a `Reading`. Recent rounds count most."""

    undoing: Undoing | None = None
    agreement: float | None = None
    gain: float = 1.0
    remainder: float = 1.0
    sizes: dict[str, float] = field(default_factory=dict, repr=False)

    def allowance(self, quality: str) -> float:
        """The most that the noise times |P| may be."""
        agreement = c.FIRST_AGREEMENT if self.agreement is None else self.agreement
        return 2 * c.BUDGET * c.QUALITY[quality] * min(max(agreement, c.LEAST_AGREEMENT), 1)

    def noise(self, quality: str) -> float | None:
        """The noise that the mean may have, or None until P is measured."""
        if self.undoing is None:
            return None
        factor = c.QUALITY[quality]
        noise = min(self.allowance(quality) / self.undoing.most, factor * c.MOST_NOISE)
        return max(noise, min(factor, 1) * c.FAITHFUL_NOISE / 4)

    def after(self, reading: Reading) -> "Price":
        faded = self.undoing and Undoing(self.undoing.share, self.undoing.error / c.MEMORY**0.5)
        agreement = reading.agreement
        if agreement is None:
            agreement = self.agreement
        elif self.agreement is not None:
            agreement += c.MEMORY * (self.agreement - agreement)
        return replace(
            self,
            undoing=pooled(filter(None, [faded, reading.undoing])),
            agreement=agreement,
            gain=reading.gain,
            remainder=reading.remainder or 1.0,
            sizes=reading.sizes,
        )
