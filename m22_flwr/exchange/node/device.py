"""A device's own limit on its uplink: the node config `m22-rate`."""

import math
from collections.abc import Mapping

from m22_flwr.arrays import Tensors
from m22_flwr.codecs import Codec, M22Plus, float_count
from m22_flwr.codecs.tensors.rules import shown
from m22_flwr.errors import BudgetError, SettingsError

RATE_KEY = "m22-rate"


def node_setting(node_config: Mapping[str, object], key: str) -> object:
    """The value under `key` in any letter case, with underscores or hyphens, or None."""
    return next((v for k, v in node_config.items() if k.lower().replace("_", "-") == key), None)


def device_rate(node_config: Mapping[str, object]) -> float | None:
    """The most bits per value that this device will send, or None if it sets no limit.

    `M22_RATE` and a quoted number count too: a limit that is silently ignored costs its owner.
    """
    if (value := node_setting(node_config, RATE_KEY)) is None:
        return None
    try:
        rate = float(str(value))
    except ValueError:
        rate = math.nan
    if not 0 < rate < math.inf:
        raise SettingsError(
            f"The node config {RATE_KEY} must be a positive number of bits per value, not "
            f'{value!r}. For example: --node-config "{RATE_KEY}=0.1"'
        )
    return rate


def exceeds(size: int | None, rate: float, model: Tensors) -> bool:
    """Whether `size` bytes are more than `rate` allows for `model`. No size exceeds nothing."""
    return size is not None and 8 * size > rate * float_count(model)


def lowered(codec: Codec, rate: float, model: Tensors) -> Codec:
    """`codec` at the device's rate. `M22Plus` stands in for one that takes no rate."""
    codec = (
        codec.with_rate(min(rate, codec._rate or rate)) if codec._takes_rate else M22Plus(rate=rate)
    )
    try:
        codec.check(model)
    except BudgetError as error:
        message = f"The node config {RATE_KEY}={rate:g} is too low for this model. {error}"
        raise BudgetError(message, error.smallest_rate) from error
    return codec


def too_much_exact(rate: float, size: int, exact: Tensors) -> BudgetError:
    """The error of a node whose payload of `size` bytes is over its limit for these tensors."""
    largest = sorted(exact, key=lambda name: -exact[name].nbytes)[:3]
    return BudgetError(
        f"The node config {RATE_KEY}={rate:g} is too low for a payload of {size:,} bytes, as these "
        f"tensors travel exactly or at a rate of their own: {', '.join(map(shown, largest))}. "
        "Raise the limit, or leave them out of the reply."
    )
