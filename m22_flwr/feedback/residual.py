"""The residual: what compression dropped, bounded and stored for a later round.

Plain error feedback is stable only while the codec's error is smaller than its input. A codec with
M > 0 can overshoot, and then the memory grows geometrically. Two bounds, for each tensor, tie it
to the size of the node's own training step instead.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.codecs import is_float
from m22_flwr.codecs.tensors.measures import layout_checksum, norm

MAX_AGE = 20
"""Rounds after which a residual describes a model that is no longer there."""

MAX_STEPS = 8.0
"""The largest residual, in lengths of the training step."""


class MemoryState(IntEnum):
    """What a node found when it looked for its memory. The numbers are part of the protocol."""

    OFF = 0
    EMPTY = 1
    CARRIED = 2
    EXPIRED = 3
    RESHAPED = 4


@dataclass(frozen=True, kw_only=True)
class Memory:
    """The `residual` that compression dropped in `round`, from a model with this `layout`.

    It is kept as the upper 16 bits of each float32: half the size, with an error far below that of
    any codec. That is bfloat16, without the import of ml_dtypes that a node would pay each round.
    """

    round: int
    layout: int
    residual: Tensors
    #: For the damping: a sample of each tensor and of its step.
    samples: Tensors = field(default_factory=dict)


def recall(
    memory: Memory | None, round_number: int, reference: Tensors
) -> tuple[MemoryState, Tensors]:
    """Whether the memory is of use in this round, and the residual to carry if it is."""
    if memory is None:
        return MemoryState.EMPTY, {}
    if memory.layout != layout_checksum(reference):
        return MemoryState.RESHAPED, {}
    if not 0 < round_number - memory.round <= MAX_AGE:
        return MemoryState.EXPIRED, {}
    if not all(map(_is_sound, memory.residual.values())):
        return MemoryState.EMPTY, {}
    return MemoryState.CARRIED, memory.residual


def add_to_model(reference: Tensors, residual: Tensors, weight: float) -> dict[str, Array]:
    """The paper's placement: the model from which training starts."""
    start = dict(reference)
    for name, dropped in residual.items():
        tensor = reference.get(name)
        if tensor is not None and is_float(tensor.dtype) and tensor.shape == dropped.shape:
            moved = np.asarray(tensor + weight * unpack_residual(dropped))
            start[name] = moved.astype(tensor.dtype)
    return start


def carry_over(owed: Array, step: Array, length: float, gain: float) -> Array:
    """The usual placement: a training `step` of this `length`, plus what is `owed`.

    Memory delivers late, so training falls behind. The step makes up for that, by `gain` times the
    share of the tensor's energy that is overdue: by nothing at a high rate, where all was sent.
    """
    overdue = _shorten(owed, norm(owed), MAX_STEPS * length)
    lengthening = gain * (overdue / math.hypot(overdue, length)) ** 2 if overdue else 0.0
    meant = np.asarray(step * (1 + lengthening))
    meant += owed
    return meant


def dropped(meant: Array, arrived: Array, step: float) -> Array:
    """The next residual: what was meant, less what arrives. `step` is the step's length."""
    error = np.asarray(meant - arrived)
    length = norm(error)
    # The margin is for rounding: a tensor that was dropped whole has error == meant.
    overshot = length > 1.001 * norm(meant)
    _shorten(error, length, step if overshot else MAX_STEPS * step)
    return pack_residual(error)


def pack_residual(tensor: Array) -> Array:
    """`tensor` as a `Memory` holds it, rounded to the nearest."""
    bits = tensor.astype(np.float32, copy=False).view(np.uint32)
    return np.right_shift(bits + 0x8000, 16, out=np.empty(bits.shape, np.uint16), casting="unsafe")


def unpack_residual(packed: Array) -> Array:
    """The inverse of `pack_residual`."""
    return np.asarray(np.left_shift(packed, 16, dtype=np.uint32)).view(np.float32)


def _is_sound(packed: Array) -> bool:
    return packed.dtype == np.uint16 and (packed & 0x7FFF).max(initial=0) < 0x7F80  # Finite.


def _shorten(tensor: Array, length: float, limit: float) -> float:
    """Scale a tensor of this `length` down to the `limit` in place, and return its new length."""
    if not math.isfinite(length):
        tensor[...] = 0
        return 0.0
    if length > limit:
        tensor *= limit / length
    return min(length, limit)
