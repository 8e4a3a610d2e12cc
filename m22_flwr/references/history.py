"""How the server's model has moved, from one version to the next.

An average of equal values is not quite equal to them, so "did not move" has a tolerance.
"""

from dataclasses import dataclass

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import is_float
from m22_flwr.codecs.tensors.measures import difference, energy, is_identical, sample
from m22_flwr.model.policy import Subspace
from m22_flwr.model.subspace import energy_inside, folded_shape

# In units of the last place: what averaging adds to a frozen value in one round.
_ROUNDING = 16
# What may add up over rounds, before a frozen tensor is sent again.
_DRIFT = 128
# A tensor that has moved before must rest for so many versions to count as frozen.
_REST = 3
# A step lies in a subspace if this share of its energy does. Rounding takes the rest.
_INSIDE = 0.99


@dataclass
class _Track:
    """One tensor's past, in versions."""

    born: int
    #: When each row last moved.
    moved: Array
    #: All steps after this version lie in the subspace of this key and width.
    inside_since: int
    key: int | None = None
    width: int = 1


class History:
    """Holds the newest model, and a few numbers for each of its rows."""

    def __init__(self) -> None:
        self.version = -1
        self.model: Tensors = {}
        self._tracks: dict[str, _Track] = {}
        #: The subspace of the last step.
        self.subspace: Subspace | None = None

    def advance(self, model: Tensors, subspace: Subspace | None) -> None:
        """Make `model` the newest version. `subspace` is that of the training which led to it."""
        self.version += 1
        self.subspace = subspace
        with np.errstate(all="ignore"):
            self._tracks = {name: self._track(name, tensor) for name, tensor in model.items()}
        self.model = model

    def is_frozen(self, name: str) -> bool:
        track = self._tracks[name]
        rest = self.version - int(track.moved.max(initial=track.born))
        return rest > 0 and rest >= min(self.version - track.born, _REST)

    def stayed_inside(self, name: str, since: int) -> bool:
        """Whether all that the tensor has moved after the version `since` lies in `subspace`."""
        track = self._tracks[name]
        return track.key is not None and track.inside_since <= since

    def still_rows(self, name: str, since: int) -> Array:
        """The rows that have not moved after the version `since`, as most of an embedding's."""
        return np.flatnonzero(self._tracks[name].moved <= since)

    def _track(self, name: str, new: Array) -> _Track:
        old, now = self.model.get(name), self.version
        if old is None or (old.shape, old.dtype) != (new.shape, new.dtype):
            return _Track(now, np.full(_row_count(new), now), now)
        track = self._tracks[name]
        moved = _moved_rows(old, new)
        track.moved[moved] = now
        fold = self.subspace.folds.get(name, 1) if self.subspace else 1
        if self.subspace is None or fold == 1:
            track.key, track.inside_since = None, now
            return track
        key, width = self.subspace.key, folded_shape(new.shape, fold)[1]
        holds_the_last = key == track.key and width % track.width == 0
        if not holds_the_last:
            track.inside_since = now - 1
        track.key, track.width = key, width
        if moved.any():
            step = difference(new, old)
            if not energy_inside(step, fold, key, name) >= _INSIDE * energy(step):
                track.inside_since = now
        return track


def is_unchanged(tensor: Array, held: Array) -> bool:
    """Whether `held` is `tensor`, but for what averaging does to a frozen value."""
    if is_identical(tensor, held):
        return True
    if not is_float(tensor.dtype) or (tensor.shape, tensor.dtype) != (held.shape, held.dtype):
        return False
    is_likely = _near(sample(tensor, 64), sample(held, 64), _DRIFT).all()
    return bool(is_likely and _near(tensor, held, _DRIFT).all())


def _row_count(tensor: Array) -> int:
    return len(tensor) if tensor.ndim > 1 and tensor.size else 1


def _moved_rows(old: Array, new: Array) -> Array:
    rows = _row_count(new)
    if not (is_float(new.dtype) and new.size):
        return np.full(rows, not is_identical(old, new))
    old, new = old.reshape(rows, -1), new.reshape(rows, -1)
    # A row that moves does so in its first values. Of the others, most are equal to the last bit.
    moved = np.asarray(~_near(new[:, :4], old[:, :4], _ROUNDING).all(axis=1))
    if not moved.all():
        unsure = np.flatnonzero(~moved & (new != old).any(axis=1))
        moved[unsure] = ~_near(new[unsure], old[unsure], _ROUNDING).all(axis=1)
    return moved


def _near(first: Array, second: Array, places: int) -> Array:
    # A 16-bit value's last place is too coarse to forgive.
    tolerance = places * np.finfo(first.dtype).eps if first.itemsize > 2 else 0
    with np.errstate(all="ignore"):
        is_near = (np.abs(first - second) <= tolerance * np.abs(second)) & np.isfinite(second)
        return np.asarray(is_near | (first == second) | (np.isnan(first) & np.isnan(second)))
