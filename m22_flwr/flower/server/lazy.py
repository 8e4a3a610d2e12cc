"""A restored model in Flower's own types, decoded when the strategy reads it."""

from collections import UserList
from collections.abc import Iterator, Mapping
from typing import Any

from flwr.app import Array as Serialized
from flwr.app import ArrayRecord
from flwr.common import Parameters

from m22_flwr.arrays import Array
from m22_flwr.exchange.server.replies.restored import Restored
from m22_flwr.flower import wire
from m22_flwr.store import npy


def to_arrays(restored: Restored) -> dict[str, Serialized]:
    """For the Message API."""
    if restored.held is None:
        return {name: _LazyArray(restored, name) for name in restored.layout}
    record: ArrayRecord = wire.to_record({n: wire.widened(t) for n, t in restored.held.items()})
    return dict(record)


def record_of(arrays: Mapping[str, Serialized]) -> ArrayRecord:
    """A record of these very arrays. Its constructor would read each, to copy it."""
    record = ArrayRecord()
    for name, array in arrays.items():
        record[name] = array
    return record


def to_parameters(restored: Restored) -> Parameters:
    """For the `Strategy` API."""
    tensors: Any = _LazyList(restored)
    return Parameters(tensors if restored.held is None else list(tensors), wire.NUMPY_STYPE)


def behind_record(record: ArrayRecord) -> Restored | None:
    """The reply that a record of `to_arrays` stands for, unless something has changed it."""
    first = next(iter(record.values()), None)
    if not isinstance(first, _LazyArray) or list(record) != list(first._restored.layout):
        return None
    is_whole = all(
        isinstance(array, _LazyArray)
        and (array._restored, array._name) == (first._restored, name)
        and "data" not in vars(array)
        for name, array in record.items()
    )
    return first._restored if is_whole else None


def behind_parameters(parameters: Parameters) -> Restored | None:
    """The same for `to_parameters`."""
    tensors: object = parameters.tensors
    is_whole = isinstance(tensors, _LazyList) and "data" not in vars(tensors)
    return vars(tensors)["_restored"] if is_whole else None


class _LazyArray(Serialized):
    """An `Array` that is an ordinary one from when its `data` is set, or it is copied."""

    def __init__(self, restored: Restored, name: str) -> None:
        like = restored.layout[name]
        self.dtype, self.shape = (
            str(wire.widened(like[..., :0] if like.ndim else like).dtype),
            like.shape,
        )
        self.stype, self._restored, self._name = wire.NUMPY_STYPE, restored, name

    def __getattr__(self, name: str) -> bytes:
        if name != "data":
            raise AttributeError(name)
        return npy.to_npy(self._tensor())

    def numpy(self) -> Array:
        return super().numpy() if "data" in vars(self) else self._tensor().copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return Serialized, (self.dtype, self.shape, self.stype, self.data)

    def _tensor(self) -> Array:
        return wire.widened(self._restored.tensor(self._name))


class _LazyList(UserList[bytes]):
    """A list that holds nothing for as long as it is only iterated, indexed or measured."""

    def __init__(self, source: Restored | list[bytes] | None = None) -> None:
        if isinstance(source, Restored):
            self._restored = source
        else:
            super().__init__(source)

    def __getattr__(self, name: str) -> list[bytes]:
        if name != "data":
            raise AttributeError(name)
        self.data = list(self)
        return self.data

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.data) if "data" in vars(self) else map(self._bytes, self._restored.layout)

    def __len__(self) -> int:
        return len(self.data if "data" in vars(self) else self._restored.layout)

    def __getitem__(self, index: Any) -> Any:
        if "data" in vars(self) or isinstance(index, slice):
            return self.data[index]
        return self._bytes(list(self._restored.layout)[index])

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)

    def _bytes(self, name: str) -> bytes:
        return npy.to_npy(wire.widened(self._restored.tensor(name)))
