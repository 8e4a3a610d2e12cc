"""A device's own limit on its uplink: the node config `m22-rate`."""

import math
from collections.abc import Mapping

from m22_flwr.arrays import Tensors
from m22_flwr.codecs import Codec, float_count
from m22_flwr.errors import BudgetError, SettingsError
from m22_flwr.uplink.instructions import default_codec

RATE_KEY = "m22-rate"


def device_rate(node_config: Mapping[str, object]) -> float | None:
    """The most bits per value that this device will send, or None if it sets no limit.

    `M22_RATE` and a quoted number count too: a limit that is silently ignored costs its owner.
    """
    for key, value in node_config.items():
        if key.lower().replace("_", "-") != RATE_KEY:
            continue
        try:
            rate = float(str(value))
        except ValueError:
            rate = math.nan
        if not 0 < rate < math.inf:
            raise SettingsError(
                f"The node config {key} must be a positive number of bits per value, not "
                f'{value!r}. For example: --node-config "{RATE_KEY}=0.1"'
            )
        return rate
    return None


def exceeds(size: int | None, rate: float, model: Tensors) -> bool:
    """Whether `size` bytes are more than `rate` allows for `model`. No size exceeds nothing."""
    return size is not None and 8 * size > rate * float_count(model)


def lowered(codec: Codec, rate: float, model: Tensors) -> Codec:
    """`codec` at the device's rate. The default codec stands in for one that takes no rate."""
    codec = codec.with_rate(rate) if hasattr(codec, "rate") else default_codec(rate)
    try:
        codec.check(model)
    except BudgetError as error:
        message = f"The node config {RATE_KEY}={rate:g} is too low for this model. {error}"
        raise BudgetError(message, error.smallest_rate) from error
    return codec
