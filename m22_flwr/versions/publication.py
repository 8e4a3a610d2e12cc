"""The versions of the server's model, for the nodes that have one base and one setting."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import like_of
from m22_flwr.codecs.tensors.measures import is_identical
from m22_flwr.versions.grid import Grid, Scale
from m22_flwr.versions.history import History, Track
from m22_flwr.versions.kinds import Kind
from m22_flwr.versions.version import Published, Rounded, Version

#: The exponent of a tensor's spacing, from its name, its track and its last exponent.
Spacing: TypeAlias = Callable[[str, Track, int | None], int]


class _Root(NamedTuple):
    """It stands for a track of this `kind`, with so many of its closed layers."""

    values: Array | Rounded
    kind: Kind
    layers: int


class Publication:
    """`base` has the tensors that its nodes hold, each with the kind of the track that equals it.

    A server that has been restarted goes on with the spacings of the version that it `restored`.
    """

    def __init__(self, base: Mapping[str, tuple[Array, Kind]], restored: Version | None) -> None:
        self._roots = {name: _Root(tensor, kind, 0) for name, (tensor, kind) in base.items()}
        self.latest = Version({})
        for name, tensor in restored.tensors.items() if restored else ():
            if isinstance(tensor.root, Rounded):
                self._roots[name] = _Root(tensor.root, Kind(), 0)

    def publish(self, history: History, spacing: Spacing | None, number: int) -> Version:
        """The version for the history's model. With no `spacing`, it is that model exactly."""
        old, tensors = self.latest.tensors, {}
        for name, tensor in history.model.items():
            if spacing is None:
                new = Published(like_of(tensor), tensor)
            elif name in history.twins:
                new = Published(like_of(tensor), history.twins[name])
            else:
                new = self._published(name, history.tracks[name], spacing)
            tensors[name] = old[name] if name in old and _are_equal(old[name], new) else new
        if list(tensors.items()) != list(old.items()):
            self.latest = Version(tensors, number)
        return self.latest

    def _published(self, name: str, track: Track, spacing: Spacing) -> Published:
        kind, like, root = track.kind, like_of(track.model), self._roots.get(name)
        if kind.scale is None:
            return Published(like, track.model)
        if not kind.peak:  # Zeros need no rounding, and `like` is made of them.
            self._roots.pop(name, None)
            return Published(like, like, track.closed, track.open, kind.is_plain)
        last = root.values.grid if root and isinstance(root.values, Rounded) else None
        is_alike = last and (last.scale is Scale.RELATIVE) == (kind.scale is Scale.RELATIVE)
        exponent = spacing(name, track, last.exponent if last and is_alike else None)
        is_finer = last and exponent < last.exponent
        is_coarser = last and exponent > last.exponent and track.has_layers
        if root is None or root.kind is not kind or is_finer or is_coarser:
            grid = Grid(exponent, kind.scale, kind.bounds)
            rounded = Rounded.of(track.settled, grid, name, kind.patch)
            root = self._roots[name] = _Root(rounded, kind, len(track.closed))
        return Published(like, root.values, track.closed[root.layers :], track.open, kind.is_plain)


def has_same_root(first: Published, second: Published) -> bool:
    roots = first.root, second.root
    if isinstance(roots[0], Rounded | tuple) or isinstance(roots[1], Rounded | tuple):
        return type(roots[0]) is type(roots[1]) and roots[0] == roots[1] and _fit(first, second)
    return is_identical(roots[0], roots[1])


def _fit(first: Published, second: Published) -> bool:
    return (first.like.shape, first.like.dtype) == (second.like.shape, second.like.dtype)


def _are_equal(first: Published, second: Published) -> bool:
    layers = [(each.closed, each.open, each.is_plain) for each in (first, second)]
    return layers[0] == layers[1] and _fit(first, second) and has_same_root(first, second)
