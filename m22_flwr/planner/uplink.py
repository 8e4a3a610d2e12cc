"""The plan for a round's replies: how much noise each may have, and whether they are sketched."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

from m22_flwr.adaptive import Adaptive
from m22_flwr.arrays import Layout
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.codecs.tensors.measures import is_tiny
from m22_flwr.planner import constants as c
from m22_flwr.planner.price import Price, first_noise
from m22_flwr.planner.probe import CLEAR, Undoing
from m22_flwr.sketch.linear import MOST_RANK, sides
from m22_flwr.versions.history import SketchPlan

# A matrix with so many times more rows than columns has a row for each word of a vocabulary.
_TALL = 8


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

    def checked(self, probed: Undoing | None) -> "NoisePlan":
        """The plan of a node that has `probed` its own training.

        It keeps the server's, unless that costs clearly more than twice the budget, or the probe is
        too coarse to tell ten times the budget. Then it takes what its own upper limit allows.
        """
        if not self.probe:
            return self
        if probed is None:
            return NoisePlan(noise=min(self.noise, self.faithful_noise))
        least = max(abs(probed.share) - CLEAR * probed.error, probed.error / 5)
        if least * self.mean_noise <= 2 * self.allowance:
            return self
        return NoisePlan(noise=min(max(self.allowance / probed.most, self.faithful_noise), 1))


def travels_exactly(settings: Adaptive, model: Layout) -> bool:
    if settings.quality == "exact":
        return True
    widest = max((8 * t.dtype.itemsize for t in model.values() if is_float(t.dtype)), default=0)
    return is_tiny(model) and widest <= (settings.max_rate or widest)


def plan_noise(
    quality: str, price: Price, rounds: int, *, averages: bool, probe: float, is_sketched: bool
) -> NoisePlan:
    """For a run of so many `rounds`. With a `probe`, nodes may check the plan."""
    faithful = c.FAITHFUL_NOISE * min(c.QUALITY[quality], 1)
    allowed = price.noise(quality, rounds)
    if not averages or (allowed is None and not probe):
        return NoisePlan(noise=min(faithful, (allowed or faithful) / price.gain))
    if allowed is not None and not is_sketched:
        return NoisePlan(noise=min(allowed / price.gain, c.QUALITY[quality] * c.MOST_NOISE))
    quantized = min(c.SKETCH_NOISE[0] * min(c.QUALITY[quality], 1) / price.gain, 1)
    first = first_noise(quality) if is_sketched else c.QUALITY[quality]
    return NoisePlan(
        noise=min(quantized, c.SKETCH_NOISE[0]) if is_sketched else first,
        sketch_noise=quantized if is_sketched else 0,
        probe=probe,
        mean_noise=allowed or first,
        allowance=price.allowance(quality),
        faithful_noise=faithful,
    )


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


def plan_sketch(
    quality: str,
    price: Price,
    model: Layout,
    participation: float,
    rounds: int,
    *,
    was_sketched: bool,
) -> SketchPlan | None:
    """None if a sketch would save little. The first round offers one, and the nodes' probes decide.

    The price decides whether there is a sketch. A run of many `rounds` then gets a lower ratio.
    """
    hold, large = rounds_held(participation), sketchable(model)
    ratio_in = partial(_ratio, quality, price, hold, was_sketched=was_sketched)
    is_most = float_count(large) >= (1 - 1 / c.LEAST_RATIO) * float_count(model)
    if not (large and is_most) or ratio_in(1) < c.LEAST_RATIO - was_sketched:
        return None
    is_only_for_the_first_round = price.undoing is None and hold == 1
    if (ratio := ratio_in(1 if is_only_for_the_first_round else rounds)) == 1:
        return None
    return SketchPlan(
        ratios=dict.fromkeys(large, ratio),
        # Bases are of the last round, and so of no use to a sketch that lasts for many.
        ranks={name: _rank(like.shape, ratio) for name, like in large.items() if hold == 1},
        tall={name for name, like in large.items() if like.shape[0] ** 2 >= _TALL * like.size},
        hold=hold,
        spacing=layer_spacing(quality),
    )


def sketchable(model: Layout) -> Layout:
    """The large matrices. A long vector may hold anything, such as variances."""
    return {
        name: like
        for name, like in model.items()
        if is_float(like.dtype) and like.ndim > 1 and like.size >= c.SMALL_TENSOR
    }


def rounds_held(participation: float) -> int:
    """For how many rounds a sketch is held, if a round reaches this share of the nodes.

    With a new sketch in each round, errors are independent and grow as the root of the rounds. With
    a held one they grow linearly. But a node that was away needs a layer for each sketch it missed.
    """
    return max(math.floor(c.HOLD * (1 / participation - 1)), 1)


def layer_spacing(quality: str) -> float:
    """Rounding to a spacing Δ adds Δ² / 12."""
    return math.sqrt(12 * c.SKETCH_NOISE[1] * min(c.QUALITY[quality], 1))


def _ratio(quality: str, price: Price, hold: int, rounds: int, *, was_sketched: bool) -> int:
    """A sketch of ratio F adds F − 1 times the energy that low-rank factors leave to it as noise.

    Quantizing it adds more. A held one adds that in step from round to round, and so gets half.
    """
    first = first_noise(quality, rounds)
    noise = price.noise(quality, rounds) or first
    if was_sketched:  # Only a clear P ends that. The first probe is small, and so tells little.
        noise = max(noise, min(price.without_doubt().noise(quality, rounds) or first, first))
    quantizing = math.prod(1 + each * min(c.QUALITY[quality], 1) for each in c.SKETCH_NOISE)
    return int(1 + noise / quantizing / price.remainder / min(hold, 2))


def _rank(shape: tuple[int, ...], ratio: int) -> int:
    rows, columns = sides(shape)
    return min(int(c.FACTOR_SHARE * rows * columns / ratio / (rows + columns) + 0.5), MOST_RANK)
