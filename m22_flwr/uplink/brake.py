"""A brake on memory, for a node whose training finds again what compression dropped.

A node that trains to convergence asks for the same change in every round until it arrives. Memory
adds those requests up, the model overshoots, and the swings grow. The sign of this is that training
undoes the global model's last step. A tensor that shows it has its memory's weight lowered, and
regains it slowly.
"""

import math

import numpy as np

from m22_flwr.arrays import Array

_SAMPLE = 4096
_GOLDEN = (math.sqrt(5) - 1) / 2
# A tensor loses this much of its trust for each share of a step that is undone.
_BRAKING = 3.0
_RECOVERY = 0.05


def make_mark(received: Array, trust: float) -> Array:
    """What a node keeps of a tensor for its next round: the trust, then a sample of the values."""
    return np.append(np.float32(trust), _sample(received))


def trust_after(mark: Array | None, *, trained: Array, received: Array) -> float:
    """The factor for this tensor's memory, from 0 to 1. Without a mark that fits, it is 1."""
    now = _sample(received)
    if mark is None or (mark.dtype, mark.shape) != (now.dtype, (1 + len(now),)):
        return 1.0
    with np.errstate(all="ignore"):
        arrived = now.astype(np.float64) - mark[1:]
        against = arrived * (now - _sample(trained))
        # Less a standard error, so that the noise of training seldom passes for overshoot.
        undone = float((against.sum() - np.linalg.norm(against)) / (arrived @ arrived))
    change = -_BRAKING * undone if undone > 0 else _RECOVERY
    return float(np.clip(np.nan_to_num(mark[0]) + change, 0, 1))


def _sample(tensor: Array) -> Array:
    """Evenly spread, and in step with no row length."""
    places = np.arange(min(tensor.size, _SAMPLE))
    if tensor.size > _SAMPLE:
        places = (places * _GOLDEN % 1 * tensor.size).astype(np.int64)
    with np.errstate(over="ignore"):
        return np.asarray(tensor.flat[places], np.float32)
