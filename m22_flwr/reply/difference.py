"""One tensor's way from a trained model to what a lossy codec is given, and back."""

import math
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Any

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import cast, dtype_named, float_limit, is_float, like_of
from m22_flwr.codecs.tensors.inputs import is_moderate
from m22_flwr.codecs.tensors.measures import sample
from m22_flwr.codecs.tensors.sensitivity import variance_offset
from m22_flwr.store.lazy import Tensor, blockwise, retyped

#: A floor is 2^exponent, and this exponent stands for a floor of zero.
ZERO_FLOOR = -127
# No value of a tensor that `is_moderate` is larger.
_MODERATE = 2e19
# So many values of a wider dtype never fit into 16 bits by chance.
_GLANCE = 64


class Form(Enum):
    """What the body holds for a tensor."""

    #: Nothing: the tensor came back as it was sent.
    UNCHANGED = 0
    #: The trained tensor minus the received one; under a lossless codec, the trained one.
    DIFFERENCE = 1
    #: The same, for a tensor without negative values. The server keeps it above a floor.
    FLOORED = 2
    #: Floored too, but the log of a ratio, so that a variance keeps its relative precision.
    RATIO = 3
    #: From version 2: a difference of logs, for values that span many orders of magnitude.
    LOG = 4


@dataclass(frozen=True)
class TensorForm:
    dtype: np.dtype[Any]
    form: Form
    floor_exponent: int = ZERO_FLOOR
    #: Under `LOG`, 2 to this power stands in where the reference is zero.
    centre_exponent: int = 0

    @property
    def floor(self) -> float:
        return 0.0 if self.floor_exponent == ZERO_FLOOR else 2.0**self.floor_exponent


def choose_form(
    trained: Array, reference: Array, *, variance: bool, least: float | None = None
) -> TensorForm:
    """How a tensor that has changed travels. `least` is its minimum, if that is known."""
    if not (is_float(trained.dtype) and trained.size):
        return TensorForm(trained.dtype, Form.DIFFERENCE)
    if least is None:
        with np.errstate(invalid="ignore"):
            least = float(trained.min())
    if not least >= 0:
        return TensorForm(trained.dtype, Form.DIFFERENCE)
    exponent = min(max(math.frexp(least)[1] - 1, ZERO_FLOOR), 0) if least else ZERO_FLOOR
    ratio = variance and reference.min() >= 0 and reference.max() > 0
    return TensorForm(trained.dtype, Form.RATIO if ratio else Form.FLOORED, exponent)


def plain_form(tensor: Array) -> TensorForm:
    return TensorForm(tensor.dtype, Form.DIFFERENCE)


def log_form(tensor: Array) -> TensorForm:
    """`Form.LOG` for a tensor with no negative value and some positive one."""
    positive = tensor[tensor > 0].astype(np.float64)
    # Values far below all others matter no more than zeros, and would take all the bits.
    floor = max(float(positive.min()), float(positive.mean()) * 2.0**-24)
    logs = math.log2(floor), float(np.log2(np.maximum(positive, floor)).mean())
    return TensorForm(tensor.dtype, Form.LOG, *(min(max(math.floor(x), -126), 126) for x in logs))


def _log_base(base: Array, entry: TensorForm) -> Array:
    return np.where(base > 0, np.maximum(base, entry.floor), 2.0**entry.centre_exponent)


def subtract(trained: Array, reference: Array, entry: TensorForm) -> Array:
    """What the codec is given for this tensor. Integers wrap around, so nothing is lost."""
    with np.errstate(all="ignore"):
        if not is_float(entry.dtype):
            undo = np.logical_xor if entry.dtype == bool else np.subtract
            return np.asarray(undo(trained, cast(reference, entry.dtype)))
        base = _widened(reference, entry.dtype)
        if entry.form is Form.LOG:
            logs = np.log(
                np.maximum(trained.astype(base.dtype), entry.floor) / _log_base(base, entry)
            )
            return np.where(trained > 0, logs, 0)
        if entry.form is Form.RATIO:
            offset = variance_offset(base)
            return np.asarray(np.log((trained.astype(np.float64) + offset) / (base + offset)))
        return np.asarray(trained.astype(base.dtype, copy=False) - base)


def update_of(trained: Array, reference: Tensor, entry: TensorForm) -> Tensor:
    """`subtract`, by blocks where the form allows it."""
    if entry.form not in (Form.DIFFERENCE, Form.FLOORED):
        return subtract(trained, np.asarray(reference), entry)
    like = like_of(trained, wide(entry.dtype))
    return blockwise(partial(subtract, entry=entry), like, trained, reference)


def as_loaded(reference: Array, trained: Array) -> Tensor:
    """`reference` as the app has held it, if `trained` shows that it did so in fewer bits.

    The rounding of such a cast is no part of training. Only a sample is looked at.
    """
    if not (is_float(trained.dtype) and is_float(reference.dtype) and trained.size >= _GLANCE):
        return reference
    seen = sample(trained, _GLANCE)
    if (narrow := _narrowest(seen)).itemsize >= reference.itemsize or not seen.any():
        return reference
    return retyped(reference, narrow)


def _narrowest(values: Array) -> np.dtype[Any]:
    """The dtype of the fewest bits that holds these values."""
    if values.itemsize == 2:
        return values.dtype
    if values.dtype == np.float32 and (values.view(np.uint32) & 0x1FFF).any():
        return values.dtype  # Neither 16-bit type has these bits.
    with np.errstate(all="ignore"):
        single = values.astype(np.float32)
        if not np.array_equal(single, values):
            return values.dtype
        if not (single.view(np.uint32) & 0xFFFF).any():
            return dtype_named("bfloat16")
        is_half = np.array_equal(single.astype(np.float16), single)
    return np.dtype(np.float16 if is_half else np.float32)


def add(reference: Array, decoded: Array, entry: TensorForm) -> Array:
    """The tensor, as a new array, from what the codec returned."""
    with np.errstate(all="ignore"):
        if not is_float(entry.dtype):
            redo = np.logical_xor if entry.dtype == bool else np.add
            return np.asarray(redo(decoded, cast(reference, entry.dtype)), entry.dtype)
        base = _widened(reference, entry.dtype)
        tensor = decoded.astype(base.dtype, copy=False)
        if entry.form is Form.RATIO:
            offset = variance_offset(base)
            tensor = np.asarray((base + offset) * np.exp(tensor.astype(np.float64)) - offset)
        elif entry.form is Form.LOG:
            tensor = np.asarray(_log_base(base, entry) * np.exp(tensor))
        else:
            tensor = np.asarray(tensor + base)
        limit = float_limit(entry.dtype)
        if entry.form is not Form.DIFFERENCE:
            np.clip(tensor, entry.floor, limit, out=tensor)
        elif not (limit > _MODERATE and is_moderate(tensor)):
            np.clip(tensor, -limit, limit, out=tensor)
        return tensor.astype(entry.dtype, copy=False)


def _widened(reference: Array, dtype: np.dtype[Any]) -> Array:
    return reference.astype(wide(dtype), copy=False)


def wide(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The dtype in which a tensor of `dtype` is computed on."""
    return np.dtype(np.float64 if dtype.itemsize == 8 else np.float32)
