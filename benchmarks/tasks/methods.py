"""The ways to compress that a run can name, such as `unbiased:0.3+m22plus:1`. See `_SYNTAX`."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from flwr.app import Context
from flwr.clientapp.typing import Mod
from flwr.serverapp.strategy import Strategy

import m22_flwr
from m22_flwr import M22MessageStrategy, M22Mod, SettingsError, m22_mod
from m22_flwr.adaptive import QUALITIES, Quality

PLAIN = "plain"
ADAPTIVE_BOTH = "adaptive-both"
#: As `adaptive-both`, with nodes that hold the pretrained weights.
ADAPTIVE_BASE = "adaptive-base"
#: The name of each codec in a method, and in print.
CODECS = {"unbiased": "Unbiased", "m22plus": "M22Plus", "m22": "M22", "nncodec": "NNCodec"}
#: For the name of each peer in a method: its name in print, and the pattern of its setting.
#: `benchmarks.tasks.peers` has them.
_PEERS = {
    "blockwise": ("Blockwise", "[48]"),
    "powersgd": ("PowerSGD", r"[1-9]\d?"),
    "sparseloco": ("SparseLoCo", r"[1-9]\d{0,2}"),
    "resfed": ("ResFed", r"0\.\d*[1-9]"),
    "resfed-linear": ("ResFed, linear", r"0\.\d*[1-9]"),
}
PEERS = {name: title for name, (title, _) in _PEERS.items()}
_SYNTAX = (
    "plain, adaptive (the uplink only), adaptive-both, "
    "adaptive-base (both ways, and nodes hold the pretrained weights), "
    "UP or UP+DOWN, where each is adaptive, "
    f"adaptive:MAX_RATE or CODEC:RATE, and CODEC is one of {', '.join(CODECS)}. "
    "A quality may follow adaptive-both or adaptive-base, as in adaptive-base@low. "
    "The peers are blockwise:BITS (4 or 8), powersgd:RANK, sparseloco:KEPT (of 4,096), "
    "resfed:SHARE and resfed-linear:SHARE"
)


@dataclass(frozen=True)
class Link:
    """What compresses one direction. For `adaptive` the rate is a cap, and optional."""

    name: str
    rate: float | None
    quality: Quality = "normal"

    def codec(self) -> Any:
        """The value of `codec=` or `downlink=`."""
        if self.name == "adaptive":
            return m22_flwr.Adaptive(quality=self.quality, max_rate=self.rate)
        return getattr(m22_flwr, CODECS[self.name])(rate=self.rate)


def links(method: str) -> list[Link]:
    """Nothing for `plain`, or the uplink, or the uplink and the downlink."""
    if method == PLAIN:
        return []
    if is_peer(method):
        name, _, setting = method.partition(":")
        return [Link(name, float(setting))]
    name, _, asked = method.partition("@")
    qualities = [each for each in QUALITIES if each == (asked or "normal")]
    if name in (ADAPTIVE_BOTH, ADAPTIVE_BASE) and qualities:
        return 2 * [Link("adaptive", None, qualities[0])]
    found = [_link(part, method) for part in method.split("+", 1)]
    if any(link.name == "nncodec" for link in found[1:]):
        raise SettingsError(f"In {method!r}, nncodec can only be the uplink. Try m22plus.")
    return found


def is_peer(method: str) -> bool:
    name, _, setting = method.partition(":")
    return name in _PEERS and bool(re.fullmatch(_PEERS[name][1], setting))


def has_base(method: str) -> bool:
    """Whether its nodes hold the pretrained weights."""
    return method.startswith(ADAPTIVE_BASE)


def mod_of(method: str, base: Callable[[Context], Any]) -> Mod:
    """The nodes' side of a method."""
    if method == PLAIN:
        return lambda message, context, call_next: call_next(message, context)
    return M22Mod(base=base) if has_base(method) else m22_mod


def wrap(strategy: Strategy, method: str, **options: Any) -> Strategy:
    """`strategy` with the method's compression. Each codec has its default settings."""
    if not (found := links(method)):
        return strategy
    if is_peer(method):
        raise SettingsError(f"{method} is no Flower strategy. It runs only in benchmarks.tasks.")
    up, *down = found
    options |= {"downlink": down[0].codec()} if down else {}
    if up.name == "nncodec" and up.rate:
        from benchmarks.tasks.nncodec_peer import with_nncodec

        return with_nncodec(strategy, up.rate, **options)
    return M22MessageStrategy(strategy, codec=up.codec(), **options)


def _link(text: str, method: str) -> Link:
    if text == "adaptive":
        return Link(text, None)
    name, _, number = text.partition(":")
    try:
        rate = float(number)
    except ValueError:
        rate = 0
    if name not in (*CODECS, "adaptive") or not 0 < rate <= 32:
        raise SettingsError(
            f"There is no method {method!r}. Give {_SYNTAX}. A rate is above 0 and at most 32."
        )
    return Link(name, rate)
