"""What noise costs, as far as the rounds so far have shown.

Noise N in each round costs about N · price of that round's progress, where price = |P| / (2 C).
P is the share of an error that one training undoes, and C the agreement of the nodes.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from statistics import median

from m22_flwr.planner import constants as c
from m22_flwr.planner.gauge import Reading
from m22_flwr.planner.probe import CLEAR, Undoing, pooled

# A round that diverged counts as only so many times larger than the last, and is soon forgotten.
_MOST_GROWTH = 4


@dataclass(frozen=True, kw_only=True)
class Price:
    """The fields are those of a `Reading`. Recent rounds count most."""

    undoing: Undoing | None = None
    agreement: float | None = None
    #: The energy of the rounds that the agreement is of, over that of the last round's.
    agreement_weight: float = 0.0
    gain: float = 1.0
    remainder: float = 1.0
    #: The share by which the updates' size changes in a round, as when a run converges fast.
    pace: float | None = None
    sizes: dict[str, float] = field(default_factory=dict, repr=False)

    def allowance(self, quality: str) -> float:
        """The most that the noise times |P| may be."""
        agreement = c.FIRST_AGREEMENT if self.agreement is None else self.agreement
        return 2 * c.BUDGET * c.QUALITY[quality] * min(max(agreement, c.LEAST_AGREEMENT), 1)

    def noise(self, quality: str, rounds: int = 1) -> float | None:
        """The noise that the mean may have in each of so many rounds. None until P is measured."""
        if self.undoing is None:
            return None
        factor, priced = c.QUALITY[quality], self.allowance(quality) / self.undoing.most
        lasting = max(priced * share_for_length(rounds), first_noise(quality, rounds))
        noise = min(priced, lasting, factor * c.MOST_NOISE)
        return max(noise, min(factor, 1) * c.FAITHFUL_NOISE / 4)

    def noise_in_doubt(self, quality: str, errors: int) -> float:
        """The noise that the price allows if P is so many standard errors below its measurement."""
        if self.undoing is None:
            return math.inf
        share, error = self.undoing
        return self.allowance(quality) / (max(abs(share) - errors * error, 0) + error / CLEAR)

    def after(self, reading: Reading) -> "Price":
        growth = _growth(self.sizes, reading.sizes)
        return replace(
            self._with_agreement(reading.agreement, growth or 1),
            undoing=self._undoing_after(reading.undoing, max(growth or 1, 1)),
            pace=_blended(self.pace, None if growth is None else min(abs(growth - 1), 1)),
            gain=reading.gain,
            remainder=reading.remainder or 1.0,
            sizes=reading.sizes,
        )

    def _with_agreement(self, new: float | None, growth: float) -> "Price":
        """Rounds count by their energy, so the tiny steps that end a schedule change little."""
        if new is None:
            return self
        growth = min(max(growth, 1 / _MOST_GROWTH), _MOST_GROWTH)
        earlier = c.MEMORY * self.agreement_weight / growth**2
        agreement = (new + earlier * (self.agreement or 0)) / (1 + earlier)
        return replace(self, agreement=agreement, agreement_weight=1 + earlier)

    def _undoing_after(self, new: Undoing | None, growth: float) -> Undoing | None:
        """P follows the learning rate, so it may have grown as the updates have.

        Earlier rounds count for nothing once it has clearly changed.
        """
        if old := self.undoing:
            old = Undoing(old.share, (growth * old.most - abs(old.share)) / c.MEMORY**0.5)
        if old and new and abs(new.share - old.share) > CLEAR * (new.error + old.error):
            return new
        return pooled(filter(None, [old, new]))


def first_noise(quality: str, rounds: int = 1) -> float:
    """The noise in each of so many rounds, for as long as only the nodes' probes guard it."""
    return c.QUALITY[quality] * c.MOST_NOISE / 2 * share_for_length(rounds)


def share_for_length(rounds: int) -> float:
    """The share of a short run's noise that each of so many rounds may have."""
    return min(c.SHORT_RUN / rounds, 1)


def shortness(rounds: int) -> float:
    """A sketch in a run of so few rounds may have the noise of a longer one's, over this."""
    return min(max(rounds / c.SHORT_RUN, 1 / 2), 1)


def _blended(old: float | None, new: float | None) -> float | None:
    if old is None or new is None:
        return old if new is None else new
    return new + c.MEMORY * (old - new)


def _growth(old: Mapping[str, float], new: Mapping[str, float]) -> float | None:
    """The factor by which the median tensor's update has grown."""
    ratios = [new[name] / old[name] for name in old.keys() & new.keys() if old[name]]
    return median(ratios) if ratios else None
