"""The plan for a round's sketch: which tensors, at which ratios, and for how many rounds."""

import math
from collections.abc import Set
from functools import partial

from m22_flwr.arrays import Layout
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.codecs.tensors.adapters import factor_pairs
from m22_flwr.planner import constants as c
from m22_flwr.planner.price import Price, first_noise, shortness
from m22_flwr.sketch.linear import MOST_RANK, sides
from m22_flwr.versions.history import SketchPlan

# A matrix with so many times more rows than columns has a row for each word of a vocabulary.
_TALL = 8


def plan_sketch(
    quality: str,
    price: Price,
    model: Layout,
    participation: float,
    rounds: int,
    *,
    was_sketched: bool,
    are_adapters: bool = False,
    vocabularies: Set[str] = frozenset(),
) -> SketchPlan | None:
    """None if a sketch would save little. The first round offers one, and the nodes' probes decide.

    The price decides whether there is a sketch. The run's length in `rounds` then sets its ratio.
    The `vocabularies` are those of which all rows move, as an output layer's do.
    """
    hold, pairs = rounds_held(participation), factor_pairs(model) if are_adapters else {}
    factors = {*pairs, *pairs.values()}
    large = {**sketchable(model), **{name: model[name] for name in factors}}
    ratio_in = partial(_ratio, quality, price, hold, was_sketched=was_sketched)
    is_most = float_count(large) >= (1 - 1 / c.LEAST_RATIO) * float_count(model)
    least = c.LEAST_RATIO - was_sketched
    if not (large and is_most) or ratio_in(c.SHORT_RUN, is_adapter=bool(factors)) < least:
        return None
    tall = {name for name, like in large.items() if like.shape[0] ** 2 >= _TALL * like.size}
    if price.undoing is None and hold == 1:  # Such a sketch lasts only for the first round.
        rounds, vocabularies = min(rounds, c.SHORT_RUN), tall
    # A sum takes about a bit, so a short run gains little from going beyond this ratio.
    enough, ratios = float_count(large) // (8 * c.LEAST_BYTES), {}
    for name, share in _ratio_shares(large, vocabularies - factors).items():
        usual, own = (ratio_in(n, is_adapter=name in factors) for n in (c.SHORT_RUN, rounds))
        ratios[name] = int(share * min(own, max(usual, enough)))
    if not (ratios := {name: ratio for name, ratio in ratios.items() if ratio > 1}):
        return None
    return SketchPlan(
        ratios=ratios,
        # Bases are of the last round, and so of no use to a sketch that lasts for many.
        ranks={name: _rank(model[name].shape, ratios[name]) for name in ratios if hold == 1},
        across=factors,
        tall=tall,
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


def _ratio(
    quality: str, price: Price, hold: int, rounds: int, *, was_sketched: bool, is_adapter: bool
) -> int:
    """A sketch of ratio F adds F − 1 times the energy that low-rank factors leave to it as noise.

    Quantizing it adds more. A held one adds that in step from round to round, and so gets half.
    """
    first = first_noise(quality, rounds) * (c.ADAPTER_NOISE if is_adapter else 1)
    noise = price.noise(quality, rounds) or first
    if was_sketched:  # Only a clear P ends that. The first probe is small, and so tells little.
        noise = max(noise, min(price.noise_in_doubt(quality, 2 if is_adapter else 1), first))
    quantizing = math.prod(1 + each * min(c.QUALITY[quality], 1) for each in c.SKETCH_NOISE)
    return int(1 + noise / quantizing / min(price.remainder, shortness(rounds)) / min(hold, 2))


def _ratio_shares(large: Layout, vocabularies: Set[str]) -> dict[str, float]:
    """Factors on the ratios, which move bytes to the `vocabularies` and leave their sum."""
    weights = {name: c.VOCABULARY_WEIGHT if name in vocabularies else 1 for name in large}
    mean = sum(weights[name] * like.size for name, like in large.items()) / float_count(large)
    return {name: mean / weight for name, weight in weights.items()}


def _rank(shape: tuple[int, ...], ratio: int) -> int:
    rows, columns = sides(shape)
    return min(int(c.FACTOR_SHARE * rows * columns / ratio / (rows + columns) + 0.5), MOST_RANK)
