"""The plan for a round's replies: how much noise each may have."""

import math
from dataclasses import dataclass
from enum import Enum, auto

from m22_flwr.adaptive import Adaptive
from m22_flwr.arrays import Layout
from m22_flwr.bitstream.layout import is_float
from m22_flwr.codecs.tensors.measures import is_tiny
from m22_flwr.planner import constants as c
from m22_flwr.planner.price import Price, first_noise
from m22_flwr.planner.probe import CLEAR, Undoing

# A first probe must be fine enough to show a cost of so many budgets.
_UNSEEN_BUDGETS = 10


class Aggregation(Enum):
    """What is known of a strategy from its code."""

    #: Its result is the weighted mean of this round's replies, as FedAvg's.
    MEAN = auto()
    #: It takes that mean, and adds something of its own, such as server momentum.
    LINEAR = auto()
    #: Noise in a reply changes its result: a median, a second moment.
    SENSITIVE = auto()
    #: It clips and adds noise for privacy, so no choice may depend on the replies.
    PRIVATE = auto()
    UNKNOWN = auto()


@dataclass(frozen=True, kw_only=True)
class Situation:
    """What is known of a round before it starts."""

    round: int = 1
    #: The node whose settings decide what all nodes share, such as the sketch.
    leader: int = 0
    aggregation: Aggregation = Aggregation.UNKNOWN
    #: How many nodes are asked, and the share of the connected ones that a round reaches.
    nodes: int = 1
    participation: float = 1.0


@dataclass(frozen=True)
class NoisePlan:
    """What a node is told. Each noise is that of one reply."""

    #: For the tensors that are not sketched.
    noise: float
    #: For the coefficients of those that are. With 0, none is.
    sketch_noise: float = 0.0
    #: The size of the node's probe. With 0, it adds none.
    probe: float = 0.0
    #: The noise that the plan brings into the mean, and the most that this times |P| may be.
    mean_noise: float = 0.0
    allowance: float = 0.0
    #: The noise of a node whose probe tells nothing.
    faithful_noise: float = c.FAITHFUL_NOISE
    #: Until the server has a P: the largest standard error at which a probe vouches for the plan.
    most_error: float = 0.0
    #: Whether the model is made of low-rank adapters.
    are_adapters: bool = False

    def passes(self, probed: Undoing | None) -> bool:
        """Whether a node that has `probed` its own training may follow this plan.

        It may not if that costs clearly more than twice the budget, or if nobody knows.
        """
        if probed is None or 0 < self.most_error < probed.error:
            return False
        return (abs(probed.share) - CLEAR * probed.error) * self.mean_noise <= 2 * self.allowance

    def cautious(self, probed: Undoing | None) -> "NoisePlan":
        """The plan that a node takes instead: no sketch, and what its own upper limit allows."""
        if probed is None:
            return NoisePlan(noise=min(self.noise, self.faithful_noise))
        return NoisePlan(noise=min(max(self.allowance / probed.most, self.faithful_noise), 1))


def travels_exactly(settings: Adaptive, model: Layout) -> bool:
    if settings.quality == "exact":
        return True
    widest = max((8 * t.dtype.itemsize for t in model.values() if is_float(t.dtype)), default=0)
    return is_tiny(model) and widest <= (settings.max_rate or widest)


def plan_noise(
    quality: str,
    price: Price,
    rounds: int,
    *,
    averages: bool,
    probe: float,
    is_sketched: bool,
    are_adapters: bool = False,
) -> NoisePlan:
    """For a run of so many `rounds`. With a `probe`, nodes may check the plan."""
    faithful = c.FAITHFUL_NOISE * min(c.QUALITY[quality], 1)
    allowed = price.noise(quality, rounds)
    if not averages or (allowed is None and not probe):
        return NoisePlan(noise=min(faithful, (allowed or faithful) / price.gain))
    if allowed is not None and not is_sketched:
        return NoisePlan(noise=min(allowed / price.gain, c.QUALITY[quality] * c.MOST_NOISE))
    quantized = min(c.SKETCH_NOISE[0] * min(c.QUALITY[quality], 1) / price.gain, 1)
    sketched = first_noise(quality) * (c.ADAPTER_NOISE if are_adapters else 1)
    first = sketched if is_sketched else c.QUALITY[quality]
    return NoisePlan(
        noise=min(quantized, c.SKETCH_NOISE[0]) if is_sketched else first,
        sketch_noise=quantized if is_sketched else 0,
        probe=probe,
        mean_noise=allowed or first,
        allowance=price.allowance(quality),
        faithful_noise=faithful,
        most_error=0 if allowed else _UNSEEN_BUDGETS * price.allowance(quality) / first,
        are_adapters=are_adapters,
    )


def probe_limits(quality: str, *, are_adapters: bool) -> tuple[float, float]:
    """The size of a node's first probe, and the most that a later one has.

    A probe on B also steers the training of A, and that part of A's update is of no use once the
    probe is gone. P does not show this harm, which grows with the probe's size and not its energy.
    """
    if not are_adapters:
        return c.PROBE
    (first, most), share = c.ADAPTER_PROBE, min(c.QUALITY[quality], 1)
    return share * first, share * most


def server_probe(quality: str, price: Price) -> float:
    """Where nodes get the model bit for bit, the mean gets a probe: this share of its update.

    It adds a quarter of the noise that is allowed.
    """
    noise = price.noise(quality) or c.FAITHFUL_NOISE * min(c.QUALITY[quality], 1)
    return math.sqrt(noise / (1 + noise) / 4)


def tolerance(quality: str, price: Price) -> float:
    """The most of a tensor's own energy that its error may have."""
    is_nudged = price.undoing is not None and price.undoing.most < c.TOLERANCE
    return c.TOLERANCE * min(c.QUALITY[quality], 1) / (1 if is_nudged else 10)
