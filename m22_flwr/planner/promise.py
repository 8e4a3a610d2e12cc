"""Whether a user's own aggregation is what `Adaptive(weighted_sum=True)` has promised.

Then each step of the model is a weighted sum of the replies. It may also hold some of the model,
as under weight decay, and of the last round, as under momentum. Adam's step is no such sum.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from m22_flwr.arrays import Array, Layout, Tensors
from m22_flwr.planner.constants import MOST_NONLINEAR
from m22_flwr.planner.harm import head, largest, nonlinearity

#: So many first values of a tensor are looked at.
GLIMPSE = 4096
_TENSORS = 4
# With fewer values than this for each reply, any step would be some sum of them.
_VALUES_A_REPLY = 8
# A step with less than this share of the model's energy is in part the rounding of float32.
_ROUNDING = 1e-11


def glimpsed_names(model: Layout) -> list[str]:
    """In 16 bits, a step is mostly rounding, and so shows nothing."""
    return [name for name in largest(model, _TENSORS) if model[name].dtype.itemsize > 2]


class Promise:
    """Call `send` with each round's model, and then `receive` with its replies."""

    def __init__(self) -> None:
        self.is_broken = False
        self._model: dict[str, Array] = {}
        self._replies: Sequence[Mapping[str, Array]] = ()
        self._last_round: dict[str, list[Array]] = {}

    def receive(self, replies: Sequence[Mapping[str, Array]]) -> None:
        """Glimpses of all replies that the strategy got. With none, the round shows nothing."""
        self._replies = replies

    def send(self, model: Tensors) -> None:
        """Judge the step that has led to `model`."""
        new = {n: head(model[n], GLIMPSE).astype(np.float64) for n in glimpsed_names(model)}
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
                shares.append(nonlinearity(step, [*replies, old, *self._last_round.get(name, ())]))
                this_round[name] = [step, old, np.array(replies, np.float64).mean(axis=0)]
        if shares:
            self.is_broken = max(shares) > MOST_NONLINEAR
        self._model, self._replies, self._last_round = new, (), this_round
