"""The maximum-likelihood shape of a law, for values of zero mean and unit variance."""

from functools import lru_cache

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.quantizer.laws import Law

# Shapes lie on a grid, so that tensors share their quantizer designs.
_SHAPES = 61
# Magnitudes are binned by the leading bits of their float32 pattern: 32 bins an octave.
_DROPPED_BITS = 18
_RANGE = np.array([2.0**-16, 2.0**14], np.float32)
_FIRST_BIN, _LAST_BIN = _RANGE.view(np.int32) >> _DROPPED_BITS


def fit_shape(law: Law, standardised: Array, shapes: tuple[float, float] | None = None) -> float:
    """The likeliest shape within `shapes`, by default the law's own bounds.

    Top-K leaves a hole around zero, so the answer can be a bound. A search over a grid finds
    it there as surely as anywhere else.
    """
    magnitudes = np.clip(np.abs(standardised).ravel().astype(np.float32), *_RANGE)
    bins = (magnitudes.view(np.int32) >> _DROPPED_BITS) - _FIRST_BIN
    grid, log_pdf = _likelihoods(law, shapes or law.shapes)
    return float(grid[np.argmax(log_pdf @ np.bincount(bins, minlength=log_pdf.shape[1]))])


@lru_cache(maxsize=16)
def _likelihoods(law: Law, shapes: tuple[float, float]) -> tuple[Array, Array]:
    patterns = (2 * np.arange(_FIRST_BIN, _LAST_BIN + 1) + 1) << (_DROPPED_BITS - 1)
    centres = patterns.astype(np.int32).view(np.float32).astype(np.float64)
    grid = np.geomspace(*shapes, _SHAPES)
    return grid, np.maximum([law.log_pdf(centres, shape) for shape in grid], -1e200)
