"""The tensors that a caller hands to an encoder, and the checks on them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import DTYPES, is_float, is_number
from m22_flwr.errors import UpdateError
from m22_flwr.store.lazy import Lazy, Stream, Tensor, blocks, is_at_hand, retyped

#: Lossy codecs work in float32, and need headroom above their input.
MAX_MAGNITUDE = 1e30


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What the library tells a built-in codec, beside the tensors."""

    #: Of the tensors whose effect is known. See `sensitivity`.
    tolerances: Mapping[str, float] = field(default_factory=dict)
    #: The encoder will ask what the body decodes to.
    is_previewed: bool = False


class Update(dict[str, Array]):
    """Tensors with `wishes`, which any codec can take as a mapping."""

    def __init__(self, tensors: Tensors, wishes: Wishes) -> None:
        super().__init__(tensors)
        self.wishes = wishes


def wishes_of(update: Tensors) -> Wishes:
    return update.wishes if isinstance(update, Update) else Wishes()


def checked_arrays(given: Tensors, *, any_dtype: bool = False) -> dict[str, Array]:
    """`given` as NumPy arrays of dtypes that can travel. Nothing is copied."""
    if not isinstance(given, Mapping):
        raise UpdateError(
            f"Tensors come as a mapping from names to arrays, not as {type(given).__name__}. "
            "For a list, use {str(i): array for i, array in enumerate(arrays)}."
        )
    tensors = {}
    for name, value in given.items():
        if not isinstance(name, str):
            raise UpdateError(f"A tensor's name must be a string, and {name!r} is not.")
        try:
            tensors[name] = np.asarray(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise UpdateError(f"Tensor {name!r} is no array: {error}") from error
        if not any_dtype and not is_number(tensors[name].dtype):
            raise UpdateError(
                f"Tensor {name!r} has dtype {tensors[name].dtype}. "
                f"Convert it to one of {', '.join(DTYPES)}."
            )
    return tensors


def peak(tensor: Tensor) -> float:
    """The largest magnitude, or NaN if there is one, without a temporary array."""
    with np.errstate(invalid="ignore"):
        pieces = map(computable, blocks(tensor))
        peaks = [max(float(piece.max()), -float(piece.min())) for piece in pieces]
    return peaks[0] if len(peaks) == 1 else float(np.max(peaks, initial=0))


def computable(values: Array) -> Array:
    """16-bit floats as float32. NumPy computes on them one value at a time."""
    return values.astype(np.float32) if values.itemsize == 2 and is_float(values.dtype) else values


def is_moderate(tensor: Tensor) -> bool:
    """True only for float32 values that are all finite and below 2e19. One quick pass."""
    if tensor.dtype != np.float32:
        return False
    pieces = [tensor] if is_at_hand(tensor) else blocks(tensor)
    return all(math.isfinite(np.vdot(piece, piece)) for piece in pieces)


def checked_floats(floats: Stream, *, lossless: bool, streams: bool = False) -> dict[str, Any]:
    """Read-only views for a codec, in contiguous float32 unless it is lossless.

    A codec that `streams` gets lazy tensors as they are.
    """
    views: dict[str, Tensor] = {}
    for name, given in floats.items():
        tensor = given if streams else np.asarray(given)
        largest = 0.0 if is_moderate(tensor) else peak(tensor)
        if not math.isfinite(largest):
            raise UpdateError(
                f"Tensor {name!r} holds NaN or infinity. Training has probably diverged: "
                "lower the learning rate, or check the data."
            )
        if largest > MAX_MAGNITUDE and not lossless:
            raise UpdateError(
                f"Tensor {name!r} changes by {largest:.3g}, past the limit of {MAX_MAGNITUDE:g}. "
                "If training has not diverged, use Uncompressed()."
            )
        if isinstance(tensor, Lazy):
            views[name] = retyped(tensor, np.dtype(np.float32))
            continue
        view = (tensor if lossless else tensor.astype(np.float32, "C", copy=False)).view()
        view.flags.writeable = False
        views[name] = view
    return views
