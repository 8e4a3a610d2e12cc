"""The downlink's plan: each tensor's spacing, what a node keeps, and whether it is asked first."""

import math
from collections.abc import Mapping

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.codecs.tensors.measures import weighted_median
from m22_flwr.codecs.tensors.roles import looks_trained
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.planner import constants as c
from m22_flwr.planner.price import Price
from m22_flwr.planner.probe import Undoing
from m22_flwr.planner.uplink import Situation
from m22_flwr.versions.grid import MOST_CODE, MOST_EXPONENT, Scale
from m22_flwr.versions.history import Track

# A Gaussian of deviation σ takes log2(this · σ / Δ) bits at a fine spacing Δ.
_GAUSSIAN_WIDTH = math.sqrt(2 * math.pi * math.e)
# Rounding adds Δ² over this, and twice as much where it keeps signs.
_ROUNDING = 12
# Biases and statistics are few, and each moves many outputs. They get three more bits.
_VECTOR_SHARE = 1 / 8
# A spacing may exceed its limit by this factor, so that chance does not move it back and forth.
_MARGIN = 1.15
# At its largest, a spacing adds so many times the error that it adds on average.
_WORST_SPACING = 2 * _MARGIN**2
# The pace until two rounds have shown it.
_UNKNOWN_PACE = 0.5
# P where no reply may be read, or none is the model plus an update.
_UNKNOWN_UNDOING = Undoing(0.0, 0.1)
# Some of an update is always left for the next round.
_MOST_UNDONE = 0.9
# A run of unknown length is taken to go on for so many rounds.
_USUAL_ROUNDS = 50
# Up to this share of the fleet, the nodes that hold a model count as few.
_FEW_NODES = 1 / 3
# An inquiry takes a SuperNode about 5 s, in which a link of 10 Mbit/s carries so many bytes.
_INQUIRY_BYTES = 6e6
# Nodes are so much less likely to hold a model that looks random than one that looks trained.
_CHANCE_IF_RANDOM = 1 / 4


class Spacings:
    """The `Spacing` for one model. Nothing averages or repairs the error of an evaluation."""

    def __init__(
        self,
        quality: str,
        price: Price,
        rates: TensorRates,
        tracks: Mapping[str, Track],
        *,
        evaluates: bool,
        awaits_nodes: bool = False,
    ) -> None:
        self._rates, self._fineness = rates, math.sqrt(min(c.QUALITY[quality], 1))
        self._first = _GAUSSIAN_WIDTH / 2**c.FIRST_BITS * self._fineness
        self._evaluates, self._awaits_nodes = evaluates, awaits_nodes
        self._updates_a_spacing = _updates_a_spacing(quality, price, evaluates=evaluates)

        moved = {name: track for name, track in tracks.items() if track.steps and track.kind.size}
        # One round may have diverged, so the least of the last steps is a limit.
        self._updates = {n: min(price.sizes.get(n) or math.inf, *t.steps) for n, t in moved.items()}
        self._usual = weighted_median(
            [(self._updates[n] / track.kind.size, track.model.size) for n, track in moved.items()]
        )

    def __call__(self, name: str, track: Track, last: int | None) -> int:
        """A spacing grows with the tensor's steps. It shrinks only where it must, as that costs."""
        kind = track.kind
        if kind.scale is Scale.RELATIVE:
            return math.floor(math.log2(c.MOST_SPACING * _VECTOR_SHARE * self._fineness))
        share = _VECTOR_SHARE if kind.is_vector else 1.0
        share /= math.sqrt(2) if kind.scale is Scale.SIGNED else 1
        step = min(track.steps, default=0.0)
        most = c.MOST_SPACING * kind.size * self._fineness * share
        if name in self._updates:
            # A tensor that hardly moves adds little to the harm, however large its error is.
            update = max(self._updates[name], self._usual * kind.size / 2)
            most = min(most, self._updates_a_spacing * update * share)
        if step and isinstance(rate := self._rates.of(name), float):
            most = min(most, _GAUSSIAN_WIDTH * step / 2**rate)
        if track.has_layers:
            # Its rounding is paid only on first contact. A new one costs those who hold the old.
            step = self._updates.get(name, 0.0) if self._awaits_nodes or last is None else 0.0
        first = round(math.log2(self._first * kind.size * share))
        if last is None:
            last = first - self._evaluates
        if track.has_returned and not step:
            last = min(last, first)
        wanted = min(c.STEPS_A_SPACING * step * self._fineness * share, most)
        exponent = max(last, _floor_log2(wanted))
        if 2.0**exponent > _MARGIN * most:
            exponent = _floor_log2(most)
        least = math.ceil(math.log2(2 * kind.peak / MOST_CODE))
        return min(max(exponent, least, -MOST_EXPONENT), MOST_EXPONENT)


def _updates_a_spacing(quality: str, price: Price, *, evaluates: bool) -> float:
    """The most that a spacing may be, over the root mean square of the last update.

    An error e draws P · e² of the next update's energy, which is (1 − P)² of the last one's.
    It raises the loss by that share, times the share of the loss that a round removes.
    """
    undoing = price.undoing or _UNKNOWN_UNDOING
    undone, surely = min(undoing.most, _MOST_UNDONE), min(undoing.least, _MOST_UNDONE)
    pace = (_UNKNOWN_PACE if price.pace is None else price.pace) if evaluates else 0.0
    removed = max(surely, pace)
    allowed = c.QUALITY[quality] / max(1 / c.MOST_UNDOING, _WORST_SPACING * removed / c.BUDGET)
    left = 1 - max(surely, min(undone, _UNKNOWN_PACE))
    # Above 1, an update overshoots. A power of two is on average √2 below its limit.
    return math.sqrt(2 * _ROUNDING * allowed / undone) * left / max(undoing.least, 1)


def keeps_version(situation: Situation, last_round: int | None) -> bool:
    """Whether a node is likely to be asked again. Otherwise a simulation would store in vain."""
    return situation.participation * (last_round or situation.round + _USUAL_ROUNDS) >= 1


def awaits_nodes(situation: Situation, *, evaluates: bool) -> bool:
    """Whether most nodes have yet to be sent their first model. Evaluation follows training."""
    return situation.participation * (situation.round - 1 + evaluates) < _FEW_NODES


def is_worth_an_inquiry(model: Tensors) -> bool:
    """Whether asking a SuperNode for its base is expected to save more time than it takes."""
    floats = {name: tensor for name, tensor in model.items() if is_float(tensor.dtype)}
    size = c.FIRST_BITS * float_count(floats) / 8
    return size * (1 if looks_trained(floats) else _CHANCE_IF_RANDOM) > _INQUIRY_BYTES


def _floor_log2(spacing: float) -> int:
    return math.floor(math.log2(max(spacing, 2.0**-MOST_EXPONENT)))
