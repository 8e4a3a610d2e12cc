"""How much an error in a running statistic matters to the layer that normalises by it.

A channel that is nearly dead has a tiny variance, so the layer magnifies any error in its mean.
An update does not show that. The trained model does, so a reply tells its codec.
"""

from collections.abc import Mapping

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import in_wire_order
from m22_flwr.codecs.difference import variance_offset
from m22_flwr.codecs.frame import Entry, Form
from m22_flwr.codecs.roles import running_moments

# A variance travels as its log, and the layer divides by its square root.
_LOG_VARIANCE_UNIT = 2.0


class Update(dict[str, Array]):
    """The tensors that a codec is given, with the `units` of those whose effect is known."""

    def __init__(self, tensors: Tensors, units: Mapping[str, float]) -> None:
        super().__init__(tensors)
        self.units = units


def units_of(update: Tensors) -> Mapping[str, float]:
    """Empty for tensors that come from no reply."""
    return update.units if isinstance(update, Update) else {}


def statistic_units(trained: Tensors, entries: Mapping[str, Entry]) -> dict[str, float]:
    """For each running statistic, the error that moves its layer's output by one deviation."""
    means, variances = (
        [name for name in in_wire_order(trained) if name in names]
        for names in running_moments(trained)
    )
    units: dict[str, float] = {}
    for mean, variance in zip(means, variances, strict=False):
        if entries[variance].form is Form.RATIO and trained[mean].shape == trained[variance].shape:
            values = trained[variance].astype(np.float64)
            with np.errstate(all="ignore"):
                unit = float(np.mean(1 / (values + variance_offset(values))) ** -0.5)
            if 0 < unit < np.inf:
                units |= {mean: unit, variance: _LOG_VARIANCE_UNIT}
    return units
