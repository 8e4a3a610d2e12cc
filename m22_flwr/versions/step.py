"""The step from the tensors that a node holds to those of another version.

It is a difference of two versions, and no sum of the steps between them. So a node that was away
for many rounds gets one array of integers for each rounded tensor, and the layers that it lacks.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import is_float
from m22_flwr.bitstream.noise import SEED_BITS
from m22_flwr.bitstream.stream import require
from m22_flwr.codecs.tensors.exact import pack_exact, unpack_exact
from m22_flwr.codecs.tensors.extremes import has_extremes
from m22_flwr.codecs.tensors.measures import head
from m22_flwr.codecs.tensors.structure.patch import Patch
from m22_flwr.sketch.count import Buckets
from m22_flwr.sketch.layer import Layer, narrowed
from m22_flwr.sketch.linear import MOST_RANK, Coefficients, Sketch, sides
from m22_flwr.store.lazy import BLOCK, Read, reader, retyped, spans
from m22_flwr.versions.grid import Grid
from m22_flwr.versions.integers import RUN, StepReader, StepWriter
from m22_flwr.versions.publication import has_same_root
from m22_flwr.versions.version import Model, Published, Root, Rounded, Twin, values_of


class _Way(IntEnum):
    """How a tensor's root travels."""

    #: As its codes, less those that the held tensor would have on the same grid.
    CHANGED = 0
    #: The node has the whole tensor, or only its root and the first layers.
    SAME = 1
    KEPT = 2
    ROUNDED = 3
    EXACT = 4
    TWIN = 5


def write_step(held: Model, new: Model) -> tuple[list[bytes], bool]:
    """The sections, and whether they build on anything of `held`."""
    step, exact, places = StepWriter(), {}, {name: place for place, name in enumerate(new)}
    is_used = False
    for name, tensor in new.items():
        way, old, root = _way(held, name, tensor), held.get(name), tensor.root
        is_used |= way <= _Way.KEPT
        step.out.natural(way)
        if way is _Way.SAME:
            continue
        if isinstance(root, Twin) and way is _Way.TWIN:
            step.out.natural(places[root.name], 2)
            step.out.flag(root.transposed)
        elif way is _Way.EXACT:
            assert not isinstance(root, Rounded | Twin)
            exact[name] = np.asarray(retyped(root, tensor.like.dtype))
        elif isinstance(root, Rounded) and way is not _Way.KEPT:
            write_grid(step, root)
            predict, codes = _prediction(held, name, root.grid, way), root.codes.ravel()
            for start, stop in spans(len(codes), RUN):
                step.run(codes[start:stop] - predict(start, stop))
        known = len(old.closed) if old and way is _Way.KEPT else 0
        is_used |= write_layers(step, tensor, known, old)
    return [pack_exact(exact), *step.finish()], is_used


def read_step(sections: Sequence[bytes], held: Model, layout: Tensors) -> dict[str, Published]:
    """The tensors of `layout`. They share with `held` what has not changed."""
    step, names, new = StepReader(sections[1:]), list(layout), {}
    exact: dict[str, Array] = {}
    for name, like in layout.items():
        way, old = _Way(step.source.natural(most=len(_Way) - 1)), held.get(name)
        is_held = old is not None and old.like.shape == like.shape
        require(is_held or way > _Way.KEPT, f"tensor {name!r} has nothing to build on")
        root: Root = like
        if old and way is _Way.SAME:
            new[name] = old
            continue
        if old and way is _Way.KEPT:
            root = old.root
        elif way is _Way.TWIN:
            root = Twin(names[step.source.natural(2, most=len(names) - 1)], step.source.flag())
        elif way is _Way.EXACT:
            exact[name] = like
        else:
            grid, patch = read_grid(step, like)
            predict = _prediction(held, name, grid, way)
            runs = [narrowed(step.run(b - a) + predict(a, b)) for a, b in spans(like.size, RUN)]
            root = Rounded(name, grid, np.concatenate(runs).reshape(like.shape), patch)
        new[name] = Published(like, root, *read_layers(step, name, like.shape, old))
    step.finish()
    for name, values in unpack_exact(sections[0], exact).items():
        tensor = new[name]
        new[name] = Published(tensor.like, values, tensor.closed, tensor.open, tensor.is_plain)
    return new


def write_grid(step: StepWriter, rounded: Rounded) -> None:
    """All of a rounded tensor but its codes."""
    rounded.grid.write(step.out)
    step.out.flag(rounded.patch is not None)
    if rounded.patch:
        rounded.patch.write(step.out, rounded.codes.size)


def read_grid(step: StepReader, like: Array) -> tuple[Grid, Patch | None]:
    return Grid.read(step.source), Patch.read(step.source, like) if step.source.flag() else None


def write_layers(step: StepWriter, tensor: Published, known: int, old: Published | None) -> bool:
    """The layers after the first `known` ones. Returns whether the node has one of their maps."""
    layers = [*tensor.closed[known:], *filter(None, [tensor.open])]
    held = old.open.sketch if old and old.open else None
    step.out.flag(tensor.is_plain)
    step.out.natural(len(layers))
    if layers:
        step.out.flag(tensor.open is not None)
    for layer in layers:
        sketch = layer.sketch
        step.out.flag(sketch is held)
        if sketch is not held:
            step.out.bits(sketch.buckets.key, SEED_BITS)
            step.out.natural(sketch.buckets.ratio - 1, 3)
            step.out.flag(sketch.buckets.across)
            step.out.natural(sketch.rank)
            step.array(sketch.left)
            step.array(sketch.right)
        step.out.flag(layer.codes is not None)
        if layer.codes is not None:
            step.out.float32(layer.factor_unit)
            step.out.float32(layer.sum_unit)
            for codes in layer.codes:
                step.array(codes)
    return any(layer.sketch is held for layer in layers)


def read_layers(
    step: StepReader, name: str, shape: tuple[int, ...], old: Published | None
) -> tuple[tuple[Layer, ...], Layer | None, bool]:
    """The closed layers, the open one, and whether the tensor is plain."""
    is_plain, count = step.source.flag(), step.source.natural(most=1 << 20)
    has_open, layers = count and step.source.flag(), []
    for _ in range(count):
        sketch = _read_sketch(step, name, shape, old)
        if step.source.flag():
            units = step.source.float32(), step.source.float32()
            codes = Coefficients(*(step.array(like.shape) for like in sketch.layout()))
            layers.append(Layer(sketch, codes, *units))
        else:
            layers.append(Layer(sketch))
    last = layers.pop() if has_open else None
    return tuple(layers), last, is_plain


def _read_sketch(
    step: StepReader, name: str, shape: tuple[int, ...], old: Published | None
) -> Sketch:
    source = step.source
    if source.flag():
        require(bool(old and old.open), f"tensor {name!r} has no sketch to build on")
        assert old is not None
        assert old.open is not None
        return old.open.sketch
    require(len(shape) > 1 and all(shape), f"tensor {name!r} cannot be sketched")
    key, ratio = source.bits(SEED_BITS), 1 + source.natural(3, most=1 << 20)
    buckets = Buckets(name, shape, ratio, key, source.flag())
    rank = source.natural(most=MOST_RANK)
    return Sketch(buckets, *(step.array((side, rank)) for side in sides(shape)))


def _way(held: Model, name: str, new: Published) -> _Way:
    old = held.get(name)
    if old is new:
        return _Way.SAME
    if old and has_same_root(old, new) and new.closed[: len(old.closed)] == old.closed:
        return _Way.KEPT
    if not isinstance(new.root, Rounded):
        return _Way.TWIN if isinstance(new.root, Twin) else _Way.EXACT
    if not (old and old.like.shape == new.like.shape and is_float(old.like.dtype)):
        return _Way.ROUNDED
    if isinstance(old.root, np.ndarray) and has_extremes(old.root):
        return _Way.ROUNDED
    codes = head(new.root.codes, BLOCK).astype(np.int32)
    changes = codes - _prediction(held, name, new.root.grid, _Way.CHANGED)(0, len(codes))
    return _Way.CHANGED if np.abs(changes).sum() <= np.abs(codes).sum() else _Way.ROUNDED


def _prediction(held: Model, name: str, grid: Grid, way: _Way) -> Read:
    """The codes on `grid` that a tensor would have, had it not moved from the held one."""
    if way is _Way.ROUNDED:
        return lambda start, stop: np.zeros(1, np.int32)
    old = held[name].rounded
    if old and (old.grid.scale, old.grid.exponent) == (grid.scale, grid.exponent):
        read_codes = reader(old.codes)
        return lambda start, stop: read_codes(start, stop).astype(np.int32)
    read_values = reader(values_of(held, name))
    return lambda start, stop: grid.codes(read_values(start, stop), name, start)
