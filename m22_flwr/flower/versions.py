"""What Flower's releases keep in different places."""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Protocol

from flwr.app import Error, Message, Metadata, RecordDict


class _MakeMessage(Protocol):
    def __call__(
        self, metadata: Metadata, content: RecordDict | None = None, error: Error | None = None
    ) -> Message: ...


_HOME = "flwr.app.message" if find_spec("flwr.app.message") else "flwr.common.message"

#: A message with given metadata, which `Message` itself cannot make.
make_message: _MakeMessage = import_module(_HOME).make_message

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


def legacy_records() -> Any:
    """The module that turns the `Strategy` API's instructions and results into records."""
    try:
        return import_module("flwr.compat.common.recorddict_compat")
    except ModuleNotFoundError:
        return import_module("flwr.common.recorddict_compat")
