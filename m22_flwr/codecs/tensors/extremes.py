"""Infinite, NaN and huge values, and whether they mean that training has diverged."""

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import float_limit, is_float
from m22_flwr.codecs.tensors.inputs import MAX_MAGNITUDE, is_moderate, peak
from m22_flwr.codecs.tensors.measures import content_checksum
from m22_flwr.store.lazy import Tensor


def is_finite(tensor: Tensor) -> bool:
    return is_moderate(tensor) or not is_float(tensor.dtype) or bool(np.isfinite(peak(tensor)))


def has_extremes(tensor: Array) -> bool:
    """Whether some value is one that no lossy codec can take."""
    return is_float(tensor.dtype) and not (is_moderate(tensor) or peak(tensor) < _limit(tensor))


def extremes(tensor: Array) -> Array:
    """Where the values are NaN, infinite, huge, or at the limit of their dtype, as a mask's are."""
    with np.errstate(invalid="ignore"):
        return np.asarray(~(np.abs(tensor) < _limit(tensor)))


def first_diverged(
    model: Tensors, reference: Tensors, may_be_infinite: Callable[[str], bool] = lambda _: False
) -> str | None:
    """The name of the first tensor with a NaN or an infinity that `reference` does not explain."""
    sent = SentExtremes(reference)
    for name, tensor in model.items():
        if not (is_finite(tensor) or sent.explain(name, tensor, may_be_infinite(name))):
            return name
    return None


class SentExtremes:
    """The tensors of a reference that have extreme values. They are looked for once, if at all."""

    def __init__(self, reference: Tensors) -> None:
        self._reference = reference

    def explain(self, name: str, tensor: Array, may_be_infinite: bool) -> bool:
        """Whether a tensor that is not finite is so by design.

        An observer's range starts at ±inf, and a mask may gain and lose infinities. So infinity is
        sound where the tensor came with extreme values. NaN is sound only in the places it came in.
        """
        is_nan = np.isnan(tensor)
        own = self._reference.get(name)
        if own is not None and own.shape == tensor.shape and has_extremes(own):
            return not (is_nan & ~np.isnan(own)).any()
        if may_be_infinite and not is_nan.any():
            return True
        other = self._by_values.get(_values_key(tensor))
        return other is not None and np.array_equal(tensor, other, equal_nan=True)

    @cached_property
    def shapes(self) -> set[tuple[int, ...]]:
        return {tensor.shape for tensor in self._by_values.values()}

    @cached_property
    def _by_values(self) -> dict[Hashable, Array]:
        return {_values_key(t): t for t in self._reference.values() if has_extremes(t)}


def _values_key(tensor: Array) -> Hashable:
    """The same for equal values, whatever their dtype and the sign of a zero or a NaN."""
    magnitudes = np.nan_to_num(np.abs(tensor.astype(np.float64)))
    return tensor.shape, content_checksum({"size": magnitudes, "sign": np.asarray(tensor < 0)})


def _limit(tensor: Array) -> float:
    return min(float_limit(tensor.dtype), MAX_MAGNITUDE)
