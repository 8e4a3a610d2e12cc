"""Whether a user's own aggregation is what `Adaptive(weighted_sum=True)` has promised.

Then each step of the model is a weighted sum of the replies. It may also hold some of the model,
as under weight decay, and of the last round, as under momentum. Adam's step is no such sum.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import is_float
from m22_flwr.codecs.tensors.measures import energy, head
from m22_flwr.store.lazy import Stream

# The first values of the largest few tensors are looked at.
_GLIMPSE, _TENSORS = 4096, 4
# The most of a step that the sum may leave unexplained. Adam's first step leaves 0.36.
_MOST_NONLINEAR = 0.15
# With fewer values than this for each reply, any step would be some sum of them.
_VALUES_A_REPLY = 8
# A step with less than this share of the model's energy is in part the rounding of float32.
_ROUNDING = 1e-11


def _glimpse(model: Stream) -> dict[str, Array]:
    """In 16 bits, a step is mostly rounding, and so shows nothing."""
    wide = [name for name, t in model.items() if is_float(t.dtype) and t.dtype.itemsize > 2]
    largest = sorted(wide, key=lambda name: (-model[name].size, name))[:_TENSORS]
    return {name: head(model[name], _GLIMPSE).astype(np.float64) for name in largest}


class Promise:
    """Call `send` with each round's model, and then `receive` with each reply."""

    def __init__(self) -> None:
        self.is_broken = False
        self._model: dict[str, Array] = {}
        self._replies: list[Mapping[str, Array]] = []
        self._last_round: dict[str, list[Array]] = {}

    def receive(self, reply: Stream) -> None:
        """A reply that the strategy gets."""
        self._replies.append(_glimpse(reply))

    def send(self, model: Stream) -> None:
        """Judge the step that has led to `model`."""
        new = _glimpse(model)
        shares = []
        this_round: dict[str, list[Array]] = {}
        for name, old in self._model.items():
            replies = [reply[name] for reply in self._replies if name in reply]
            is_whole = name in new and 0 < len(replies) == len(self._replies)
            if not is_whole or {len(each) for each in (new[name], *replies)} != {len(old)}:
                continue
            step = new[name] - old
            has_room = np.count_nonzero(step) >= _VALUES_A_REPLY * (len(replies) + 4)
            is_clear = _ROUNDING * (old @ old) < step @ step < np.inf
            if has_room and is_clear and np.isfinite(replies).all():
                shares.append(_nonlinearity(step, [*replies, old, *self._last_round.get(name, ())]))
                this_round[name] = [step, old, np.array(replies, np.float64).mean(axis=0)]
        if shares:
            self.is_broken = max(shares) > _MOST_NONLINEAR
        self._model, self._replies, self._last_round = new, [], this_round


def _nonlinearity(step: Array, ingredients: Sequence[Array]) -> float:
    """The share of the energy of `step` that no weighted sum of the `ingredients` explains."""
    columns = np.array(ingredients, np.float64).T
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    rest = step - columns @ np.linalg.lstsq(columns, step)[0]
    return energy(rest) / energy(step)
