"""What Flower's releases keep in different places."""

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


def legacy_records() -> Any:
    """The module that turns the `Strategy` API's instructions and results into records."""
    try:
        return import_module("flwr.compat.common.recorddict_compat")
    except ModuleNotFoundError:
        return import_module("flwr.common.recorddict_compat")
