"""Damping of the residual, for a node whose training finds again what compression dropped.

Until a change arrives, a node asks for it in every round, and memory adds those requests up. If a
round of training covers a share η of the way to the node's optimum, 1/η requests get there. Any
more overshoot, and the swings grow. A node reads η from how its step answers the global model's.
"""

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.codecs.tensors.measures import dot, sample

_SAMPLE = 2048
# A replaced tensor follows the global model by less than this share of its move, in energy.
_REPLACED = 0.1
# Noisy training makes η look large, but its steps repeat each other less than this.
_FREE_REPEATS = 0.5


def take_sample(reference: Array, step: Array) -> Array:
    """A sample of a tensor and of its training step."""
    with np.errstate(over="ignore"):
        return np.array([sample(reference, _SAMPLE), sample(step, _SAMPLE)], np.float32)


def is_replaced(before: Array | None, now: Array) -> bool:
    """Whether the node ends where it did before, wherever the model starts: η is 1, and exactly.

    Such a tensor is estimated anew in each round, so nothing is owed for the last.
    """
    if before is None or (before.dtype, before.shape) != (now.dtype, now.shape):
        return False
    with np.errstate(all="ignore"):
        moved, answer = now.astype(np.float64) - before
        return bool(np.square(moved + answer).sum() < _REPLACED * (moved @ moved))


def damping(owed: Array, step: Array, before: Array | None, now: Array) -> float:
    """The factor, up to 1, for what is `owed`, given the samples of the last round and of this."""
    if before is None or (before.dtype, before.shape) != (now.dtype, now.shape):
        return 1.0
    with np.errstate(all="ignore"):
        moved, answer = now.astype(np.float64) - before
        share = -(answer @ moved) / (moved @ moved)
        repeats = np.divide(dot(owed, step), dot(step, step))
        most = max(1 / share - 1, _FREE_REPEATS)
    return float(most / repeats) if share > 0 and repeats > most else 1.0
