"""The factor on each tensor's decode that a payload may carry, and the error that then remains."""

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import in_wire_order
from m22_flwr.codecs.tensors.measures import dot, energy
from m22_flwr.model.policy import Policy
from m22_flwr.model.report import GAIN_UNIT
from m22_flwr.store.lazy import Stream

# A factor on the gain of least error. At 2, a decode would be no nearer than nothing.
_MOST_LENGTHENING = 1.6


def measured(
    meant: Stream, arrived: Stream, policy: Policy, *, has_gains: bool
) -> tuple[bytes, dict[str, float]]:
    """The gains, if there are to be any, and each tensor's error."""
    gains, errors = bytearray(), {}
    for name, update in in_wire_order(meant).items():
        true, found = np.asarray(update), np.asarray(arrived[name])
        if has_gains:
            gains.append(min(round(GAIN_UNIT * _gain(true, found, policy)), 255))
            found = found * np.float32(gains[-1] / GAIN_UNIT)
        errors[name] = energy(np.asarray(true - found))
    return bytes(gains), errors


def _gain(true: Array, found: Array, policy: Policy) -> float:
    """The factor on `found` that leaves the least error, or that keeps pace with `true`."""
    if not (overlap := dot(found, true)) > 0:
        return 0.0
    least_error = overlap / energy(found)
    if not policy.keeps_pace:
        return least_error
    return min(energy(true) / overlap, _MOST_LENGTHENING * least_error)
