"""Adapters between Flower's two APIs and the core, which knows no Flower.

Each loads when it is first used: a node starts a process for each message, and needs no server.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from m22_flwr.flower.node.client import M22Client
    from m22_flwr.flower.node.mod import M22Mod, m22_mod
    from m22_flwr.flower.secure.mod import M22SecAggMod, m22_secagg_mod
    from m22_flwr.flower.secure.workflow import M22SecAggWorkflow
    from m22_flwr.flower.server.grid import M22Grid
    from m22_flwr.flower.server.message_strategy import M22MessageStrategy
    from m22_flwr.flower.server.strategy import M22Strategy

__all__ = [
    "M22Client",
    "M22Grid",
    "M22MessageStrategy",
    "M22Mod",
    "M22SecAggMod",
    "M22SecAggWorkflow",
    "M22Strategy",
    "m22_mod",
    "m22_secagg_mod",
]

_HOMES = {
    "M22Client": "node.client",
    "M22Mod": "node.mod",
    "m22_mod": "node.mod",
    "M22SecAggMod": "secure.mod",
    "m22_secagg_mod": "secure.mod",
    "M22SecAggWorkflow": "secure.workflow",
    "M22Grid": "server.grid",
    "M22MessageStrategy": "server.message_strategy",
    "M22Strategy": "server.strategy",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
