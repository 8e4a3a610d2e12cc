"""What M22 must know about Flower's own strategies and grids."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from flwr.server import strategy as legacy
from flwr.serverapp import strategy as message

from m22_flwr.errors import SettingsError
from m22_flwr.flower.versions import loaded_grids
from m22_flwr.planner.uplink import Aggregation


def _classes(*names: str) -> tuple[type, ...]:
    """Those of both APIs. A name that this release of Flower lacks is left out."""
    return tuple(getattr(api, n) for api in (message, legacy) for n in names if hasattr(api, n))


_FLOWERS_OWN = _classes(*legacy.__all__, *message.__all__)
_TREES = _classes("FedXgbBagging", "FedXgbCyclic", "FedXgbNnAvg")
_CLIENT_SIDE_CLIPPING = _classes(
    "DifferentialPrivacyClientSideFixedClipping", "DifferentialPrivacyClientSideAdaptiveClipping"
)
_FIRST_PRIVACY_WRAPPER = _classes("DPFedAvgFixed")
_SUMS = _classes("FedAvg", "FaultTolerantFedAvg")
_MOMENTUM = _classes("FedAvgM")
_SENSITIVE = _classes(
    "FedOpt",
    "FedAdam",
    "FedYogi",
    "FedAdagrad",
    "FedMedian",
    "FedTrimmedAvg",
    "Krum",
    "MultiKrum",
    "Bulyan",
    "QFedAvg",
)
_SERVER_SIDE_CLIPPING = _classes(
    "DifferentialPrivacyServerSideFixedClipping", "DifferentialPrivacyServerSideAdaptiveClipping"
)
# Where Flower's mods look for the norm to which they clip an update.
_NORM_KEYS = ("clipping_norm", "dpfedavg_clip_norm")


def layers(strategy: object) -> Iterator[Any]:
    """`strategy` and those inside it. Flower's wrappers keep theirs in `strategy`."""
    seen = set()
    while isinstance(strategy, legacy.Strategy | message.Strategy) and id(strategy) not in seen:
        seen.add(id(strategy))
        yield strategy
        strategy = getattr(strategy, "strategy", None)


def refuse_trees(strategy: object) -> None:
    """Raise for a strategy whose models are not dense arrays."""
    for layer in layers(strategy):
        if isinstance(layer, _TREES):
            raise SettingsError(
                f"M22 cannot wrap {type(layer).__name__}: it aggregates serialised trees, and M22 "
                "compresses updates of dense arrays. Use that strategy without M22."
            )


def clipping_norm(configs: Iterable[Mapping[str, object]]) -> float | None:
    """The norm to which a message tells its node to clip its update, if it does."""
    for config in configs:
        # This mod adds noise after it has clipped, so its update is rightly longer.
        if config.get("dpfedavg_noise_stddev"):
            return None
        for norm in map(config.get, _NORM_KEYS):
            if isinstance(norm, int | float) and 0 < norm < math.inf:
                return float(norm)
    return None


def needs_one_layout(strategy: object, method: str) -> bool:
    """Whether Flower's own code aggregates. It raises on mixed layouts; a user's may want them."""
    return all(_has_methods_of(layer, _FLOWERS_OWN, method) for layer in layers(strategy))


def only_pushes_and_pulls(grid: object) -> bool:
    """Whether a grid's `send_and_receive` is Flower's own, which does nothing else."""
    return _has_methods_of(grid, loaded_grids(), "send_and_receive")


def aggregation(strategy: object) -> Aggregation:
    """What the classes of `strategy` tell about how noise in the replies reaches its result."""
    private = _SERVER_SIDE_CLIPPING + _CLIENT_SIDE_CLIPPING + _FIRST_PRIVACY_WRAPPER
    for kind, classes in ((Aggregation.PRIVATE, private), (Aggregation.SENSITIVE, _SENSITIVE)):
        if any(isinstance(layer, classes) for layer in layers(strategy)):
            return kind
    method = "aggregate_train" if isinstance(strategy, message.Strategy) else "aggregate_fit"
    for kind, classes in ((Aggregation.MEAN, _SUMS), (Aggregation.LINEAR, _MOMENTUM)):
        if _has_methods_of(strategy, classes, method, "_check_and_log_replies"):
            return Aggregation.UNKNOWN if has_own_loop(strategy) else kind
    return Aggregation.UNKNOWN


def _has_methods_of(thing: object, kinds: Iterable[type], *names: str) -> bool:
    """Whether `thing` is of one of these `kinds`, and nothing has replaced these methods of it."""
    return any(
        all(_function(thing, name) is getattr(kind, name) for name in names if hasattr(kind, name))
        for kind in kinds
        if isinstance(thing, kind)
    )


def _function(thing: object, method: str) -> object:
    """None if an attribute of the instance has taken the method's place."""
    return getattr(getattr(thing, method), "__func__", None)


def has_own_loop(strategy: object) -> bool:
    """Whether a strategy of the Message API runs its rounds itself."""
    return (
        isinstance(strategy, message.Strategy)
        and type(strategy).start is not message.Strategy.start
    )
