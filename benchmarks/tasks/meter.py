"""A count of the bytes that cross the grid, kept apart from the library's own ledger."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from flwr.app import Message
from flwr.clientapp import ClientApp

from m22_flwr.experiment.launch.local_grid import LocalGrid


@dataclass
class Tally:
    """One round's bytes, and the partitions whose training handler was called."""

    uplink_bytes: int = 0
    downlink_bytes: int = 0
    trained: set[int] = field(default_factory=set)
    #: How many messages of each type went down.
    messages: Counter[str] = field(default_factory=Counter)


class MeteredGrid(LocalGrid):
    """Serves nodes in the order of their partitions, and adds all bytes to the last tally."""

    def __init__(
        self,
        app: ClientApp,
        nodes: int,
        tallies: list[Tally],
        config: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(app, nodes, config)
        self._tallies = tallies

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        messages = sorted(messages, key=lambda message: message.metadata.dst_node_id)
        self._tallies[-1].downlink_bytes += sum(map(_message_size, messages))
        self._tallies[-1].messages.update(each.metadata.message_type for each in messages)
        return super().push_messages(messages)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        replies = super().pull_messages(message_ids)
        self._tallies[-1].uplink_bytes += sum(map(_message_size, replies))
        return replies


def _message_size(message: Message) -> int:
    """The arrays, and the text and bytes in the config, which is where M22's settings travel."""
    if message.has_error():
        return _value_size(message.error.reason)
    size = 0
    for arrays in message.content.array_records.values():
        size += sum(len(array.data) for array in arrays.values())
    for config in message.content.config_records.values():
        size += sum(map(_value_size, config.values()))
    return size


def _value_size(value: object) -> int:
    if isinstance(value, list):
        return sum(map(_value_size, value))
    if isinstance(value, str):
        return len(value.encode())
    return len(value) if isinstance(value, bytes) else 0
