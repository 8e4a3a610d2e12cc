"""The spacing to which each tensor of the published model is rounded."""

import math
from collections.abc import Mapping

from m22_flwr.codecs.tensors.measures import weighted_median
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.planner import constants as c
from m22_flwr.planner.price import Price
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
# P where no reply may be read, or none is the model plus an update.
_UNKNOWN_UNDOING = 0.1
# A run of unknown length is taken to go on for so many rounds.
_USUAL_ROUNDS = 50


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
    ) -> None:
        self._rates, self._fineness = rates, math.sqrt(min(c.QUALITY[quality], 1))
        self._first = _GAUSSIAN_WIDTH / 2**c.FIRST_BITS * self._fineness / (1 + evaluates)

        # An error e draws P · e² of the next update's energy, which is (1 − P)² of the last one's.
        undone = min(price.undoing.most, 0.9) if price.undoing else _UNKNOWN_UNDOING
        allowed = c.MOST_UNDOING
        if evaluates:  # The error then raises the loss by about P times what it draws.
            allowed = min(allowed, c.BUDGET / 2 / undone)
        allowed *= c.QUALITY[quality]
        # A spacing is rounded down to a power of two, which on average divides it by √2.
        self._updates_a_spacing = math.sqrt(2 * _ROUNDING * allowed / undone) * (1 - undone)

        moved = {name: track for name, track in tracks.items() if track.steps and track.kind.size}
        self._updates = {n: price.sizes.get(n) or track.steps[-1] for n, track in moved.items()}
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
        if last is None:
            last = round(math.log2(self._first * kind.size * share))
        wanted = min(c.STEPS_A_SPACING * step * self._fineness * share, most)
        exponent = max(last, _floor_log2(wanted))
        if 2.0**exponent > _MARGIN * most:
            exponent = _floor_log2(most)
        least = math.ceil(math.log2(2 * kind.peak / MOST_CODE))
        return min(max(exponent, least, -MOST_EXPONENT), MOST_EXPONENT)


def keeps_version(situation: Situation, last_round: int | None) -> bool:
    """Whether a node is likely to be asked again. Otherwise a simulation would store in vain."""
    return situation.participation * (last_round or situation.round + _USUAL_ROUNDS) >= 1


def _floor_log2(spacing: float) -> int:
    return math.floor(math.log2(max(spacing, 2.0**-MOST_EXPONENT)))
