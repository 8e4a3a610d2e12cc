"""How much an error in a running statistic matters to the layer that normalises by it.

A channel that is nearly dead has a tiny variance, so the layer magnifies any error in its mean.
An update does not show that. The trained model does, so a reply tells its codec.
"""

from collections.abc import Set

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import in_wire_order
from m22_flwr.codecs.tensors.roles import running_moments

# A variance travels as its log, and the layer divides by its square root.
_LOG_VARIANCE_TOLERANCE = 2.0
# A ratio is taken between values plus an offset, this share of their mean. Without it, the one
# dead channel whose variance falls to 1e-18 would take the bits of all the others.
_RATIO_OFFSET = 2.0**-12


def statistic_tolerances(trained: Tensors, ratios: Set[str]) -> dict[str, float]:
    """For each running statistic, the error that moves its layer's output by one deviation.

    `ratios` names the variances that travel as the log of a ratio.
    """
    means, variances = (
        [name for name in in_wire_order(trained) if name in names]
        for names in running_moments(trained)
    )
    tolerances: dict[str, float] = {}
    for mean, variance in zip(means, variances, strict=False):
        if variance in ratios and trained[mean].shape == trained[variance].shape:
            values = trained[variance].astype(np.float64)
            with np.errstate(all="ignore"):
                tolerance = float(np.mean(1 / (values + variance_offset(values))) ** -0.5)
            if 0 < tolerance < np.inf:
                tolerances |= {mean: tolerance, variance: _LOG_VARIANCE_TOLERANCE}
    return tolerances


def variance_offset(variances: Array) -> np.float64:
    """The variance below which a channel counts as dead."""
    return np.float64(_RATIO_OFFSET * variances.mean(dtype=np.float64))
