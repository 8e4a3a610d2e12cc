"""A version of the published model, and the arrays that it stands for."""

import secrets
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import like_of
from m22_flwr.codecs.tensors.structure.patch import Patch
from m22_flwr.sketch.layer import Layer, narrowed
from m22_flwr.store.lazy import Lazy, Read, Stream, Tensor, deferred, reader, retyped, spans
from m22_flwr.versions.grid import Grid


@dataclass(frozen=True, eq=False)
class Rounded:
    """The codes of the tensor `name` on a grid, in its shape."""

    name: str
    grid: Grid
    codes: Array
    patch: Patch | None = None

    @classmethod
    def of(cls, tensor: Tensor, grid: Grid, name: str, patch: Patch | None = None) -> Self:
        read = reader(tensor)
        pieces = [narrowed(grid.codes(read(a, b), name, a)) for a, b in spans(tensor.size)]
        return cls(name, grid, np.concatenate(pieces).reshape(tensor.shape), patch)

    def values(self, like: Array) -> Lazy:
        def open_codes() -> Read:
            read_codes = reader(self.codes)

            def read(start: int, stop: int) -> Array:
                block = self.grid.values(read_codes(start, stop), self.name, start, like.dtype)
                if self.patch:
                    self.patch.impose(block, start)
                return block

            return read

        return Lazy(like, open_codes)


class Twin(NamedTuple):
    """The tensor equals that of this name, or its transpose."""

    name: str
    transposed: bool


Root: TypeAlias = Tensor | Rounded | Twin


@dataclass(frozen=True, eq=False)
class Published:
    """One tensor: its `root`, plus the `closed` layers in their order, plus the `open` one.

    Replies are sketched under the open layer's map, and each round replaces that layer.
    """

    like: Array
    root: Root
    closed: tuple[Layer, ...] = ()
    open: Layer | None = None
    #: See `Kind`.
    is_plain: bool = False

    @property
    def rounded(self) -> Rounded | None:
        """Its root, if that is rounded and nothing has been added to it."""
        has_layers = self.closed or (self.open and self.open.codes)
        return self.root if isinstance(self.root, Rounded) and not has_layers else None

    def settled(self) -> Tensor:
        """Its values without the open layer."""
        assert not isinstance(self.root, Twin)
        root, like = self.root, self.like
        tensor = root.values(like) if isinstance(root, Rounded) else retyped(root, like.dtype)
        for place, layer in enumerate(self.closed):
            # Many layers at once would all hold their signs and their sums.
            tensor = layer.added_to(np.asarray(tensor) if place else tensor)
        return tensor

    def arrays(self) -> Iterator[Array]:
        """All that it keeps in memory."""
        if isinstance(self.root, Rounded | np.ndarray):
            yield self.root.codes if isinstance(self.root, Rounded) else self.root
        for layer in (*self.closed, *filter(None, [self.open])):
            yield from layer.arrays


Model: TypeAlias = Mapping[str, Published]


def new_name() -> int:
    """Random, so that no two runs or restarts share one. 0 stands for none."""
    return 1 + secrets.randbits(62)


@dataclass(frozen=True, eq=False)
class Version:
    tensors: Model
    #: The count of the server's distinct models, when it was made.
    number: int = 0
    name: int = field(default_factory=new_name)
    #: False once a codec has changed it: two machines' decoders may differ in the last digits.
    is_reproducible: bool = True


def exactly(model: Stream) -> dict[str, Published]:
    """These very arrays."""
    return {name: Published(like_of(tensor), tensor) for name, tensor in model.items()}


def values_of(model: Model, name: str) -> Tensor:
    """One tensor, as the app gets it."""
    tensor = model[name]
    if isinstance(twin := tensor.root, Twin):
        values = values_of(model, twin.name)
        return deferred(lambda: np.asarray(values).T, tensor.like) if twin.transposed else values
    return tensor.open.added_to(tensor.settled()) if tensor.open else tensor.settled()


def all_values(model: Model) -> dict[str, Tensor]:
    return {name: values_of(model, name) for name in model}
