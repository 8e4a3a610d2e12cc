"""A model that the server sends, as both directions see it."""

from collections.abc import Mapping
from typing import TypeVar

from m22_flwr.arrays import Tensors
from m22_flwr.codecs.tensors.measures import content_checksum, sample
from m22_flwr.codecs.tensors.rules import RECORD_SEPARATOR

Value = TypeVar("Value")
_SAMPLED_VALUES = 64


class GlobalModel:
    """All arrays of a message, examined once for all nodes that get it. They must not change."""

    def __init__(self, arrays: Tensors, plain_bytes: int = 0) -> None:
        self.arrays = arrays
        #: What they take as Flower serialises them.
        self.plain_bytes = plain_bytes
        self.main = main_record(arrays)
        #: For the noise of its round. A run repeats, and two runs of other models share none.
        self.seed = sampled_checksum(arrays)


def sampled_checksum(model: Tensors) -> int:
    """Of a few values of each tensor, which tell two models apart."""
    return content_checksum({name: sample(t, _SAMPLED_VALUES) for name, t in model.items()})


def flattened(records: Mapping[str, Mapping[str, Value]], main: str | None) -> dict[str, Value]:
    """Several records as one. Those of `main` keep their names, and the others get their key's."""
    return {
        name if key == main else f"{key}{RECORD_SEPARATOR}{name}": value
        for key, record in records.items()
        for name, value in record.items()
    }


def by_record(flat: Mapping[str, Value], main: str) -> dict[str, dict[str, Value]]:
    """The inverse of `flattened`."""
    records: dict[str, dict[str, Value]] = {}
    for name, value in flat.items():
        key, separator, own = name.rpartition(RECORD_SEPARATOR)
        records.setdefault(key if separator else main, {})[own] = value
    return records


def main_record(flat: Mapping[str, Value]) -> dict[str, Value]:
    return {name: value for name, value in flat.items() if RECORD_SEPARATOR not in name}
