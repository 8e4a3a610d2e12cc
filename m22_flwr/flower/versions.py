"""All that M22 uses of Flower beyond its public API, and what its releases do in different ways.

`secure/` also reads the constants of SecAgg+. Check both before the range of Flower is widened.
"""

import inspect
import re
import sys
from collections.abc import Mapping
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Protocol

from flwr.app import Error, Message, Metadata, RecordDict
from flwr.common.config import get_fused_config
from flwr.common.constant import ErrorCode as ErrorCode


class _MakeMessage(Protocol):
    def __call__(
        self, metadata: Metadata, content: RecordDict | None = None, error: Error | None = None
    ) -> Message: ...


_HOME = "flwr.app.message" if find_spec("flwr.app.message") else "flwr.common.message"

#: A message with given metadata, which `Message` itself cannot make.
make_message: _MakeMessage = import_module(_HOME).make_message

#: Flower's proxy has no other way to say that no reply came in time.
NO_REPLY_TEXT = "Expected one Message but got: 0"
#: And it passes on only the text of an error of the SuperLink's own.
UNAVAILABLE_TEXT = re.compile(
    r"Message contains an Error \(reason: Error: (Reply Message|Message|Node) Unavailable"
)

# Flower's own grids, by module.
_GRIDS = {
    "flwr.server.grid.grpc_grid": "GrpcGrid",  # Up to 1.30.
    "flwr.server.grid.inmemory_grid": "InMemoryGrid",
    "flwr.superlink.grid.grpc_grid": "GrpcGrid",  # Up to 1.34.
    "flwr.superlink.grid.http_grid": "HttpGrid",
    "flwr.superlink.grid.inmemory_grid": "InMemoryGrid",
}


def loaded_grids() -> list[type]:
    """The classes of Flower's own grids. One whose module is not loaded has no instance."""
    return [getattr(sys.modules[home], n) for home, n in _GRIDS.items() if home in sys.modules]


def is_deployed(grid: object) -> bool:
    """Whether a grid is Flower's own, and reaches SuperNodes through a SuperLink."""
    return any(isinstance(grid, kind) for kind in loaded_grids() if kind.__name__ != "InMemoryGrid")


def is_grid_proxy(proxy: object) -> bool:
    """Whether a proxy of the `Strategy` API sends its instructions as messages."""
    from flwr.server.compat.grid_client_proxy import GridClientProxy  # Nodes never import this.

    return isinstance(proxy, GridClientProxy)


def legacy_records() -> Any:
    """The module that turns the `Strategy` API's instructions and results into records."""
    try:
        return import_module("flwr.compat.common.recorddict_compat")
    except ModuleNotFoundError:
        return import_module("flwr.common.recorddict_compat")


def run_config(run: Any) -> Mapping[str, object]:
    """The config that a run's app declares, with the run's overrides."""
    # Up to 1.26 it also takes Flower's folder, for which None is the usual one.
    others = [None] * (len(inspect.signature(get_fused_config).parameters) - 1)
    return get_fused_config(run, *others)
