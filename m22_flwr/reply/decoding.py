"""A payload of `encoding` back into a whole model."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from m22_flwr.arrays import Array, Layout, Tensors
from m22_flwr.bitstream.container import Container, unpack
from m22_flwr.bitstream.layout import float_count, in_wire_order, is_float, like_of, placeholder
from m22_flwr.bitstream.stream import Reader, require
from m22_flwr.bitstream.varint import read_varint
from m22_flwr.codecs.base import codec_of
from m22_flwr.codecs.payload import decompress
from m22_flwr.codecs.tensors.exact import unpack_exact
from m22_flwr.codecs.tensors.extremes import is_finite
from m22_flwr.codecs.tensors.structure.palette import Palette
from m22_flwr.reply.difference import Form, add, plain_form
from m22_flwr.reply.report import GAIN_UNIT, Trailer
from m22_flwr.reply.routes import MOST_PARTS, Frame, Kind, Route
from m22_flwr.reply.routing import source_of
from m22_flwr.reply.stored import factors
from m22_flwr.sketch.count import Buckets
from m22_flwr.store.lazy import Stream, Tensor, blockwise, deferred, is_at_hand, retyped, whole

#: Tensors that the reference does not have may take this many bytes for each of the payload's.
NEW_BYTES_A_BYTE = 4096
_FREE_NEW_BYTES = 1 << 16
_MOST_FLOAT32_EXPONENT = 126
#: Values. A body of no more is decoded at once, even for a stream.
MOST_HELD_VALUES = 1 << 22


@dataclass(frozen=True)
class Contents:
    """A payload that is read and checked, and whose `updates` are not yet added to anything."""

    frame: Frame
    exact: Tensors
    updates: Stream
    trailer: Trailer

    def model(self, reference: Stream, sketched: Stream | None = None) -> dict[str, Tensor]:
        """The model. Unchanged tensors are those of `reference` itself, unless `sketched`."""
        return rebuild(self.frame, reference, {**self.exact, **(sketched or {})}, self.updates)


def decode_model(container: Container, reference: Stream) -> dict[str, Array]:
    """The model in an opened payload, whole."""
    return whole(read_contents(container, reference, streams=True).model(reference))


def read_contents(container: Container, reference: Stream, *, streams: bool = False) -> Contents:
    """With `streams`, a large body is decoded as it is read, which may raise `PayloadError`."""
    length, start = read_varint(container.exact, 0) if container.exact else (0, 0)
    source, masks = Reader(container.frame), Reader(container.exact[start : start + length])
    size = 32 + sum(map(len, container.sections.values()))
    with np.errstate(all="ignore"):
        most_bytes = NEW_BYTES_A_BYTE * size + _FREE_NEW_BYTES
        frame = Frame.read(source, masks, reference, most_bytes, container.version)
        routes = {name: frame.routes[name] for name in in_wire_order(_layout(frame))}
        require(container.values == float_count(_layout(frame)), "its count of values is wrong")
        rigid = {name: route.like for name, route in routes.items() if route.kind is Kind.EXACT}
        exact = unpack_exact(container.exact[start + length :], rigid)
        for name, route in routes.items():
            if route.kind is Kind.PALETTE:
                palette = Palette.read(masks, route.like)
                exact[name] = palette.read_values(masks, route.like, _source(route, reference))
            elif route.kind is Kind.EXACT and (base := _source(route, reference)) is not None:
                require(route.like.dtype.kind in "biu", "an exact tensor has a source")
                exact[name] = add(base, exact[name], plain_form(route.like))
        for reader in (source, masks):
            reader.finish()
        updates = decode_updates(container, frame, streams=streams)
        trailer = Trailer.unpack(container.report, len(updates))
        if not frame.absolute:
            updates = with_gains(updates, trailer.gains)
        for name, low_rank in factors.unpack(container.directions, _layout(frame)).items():
            is_added = name in updates and routes[name].is_linear(name) and not frame.absolute
            require(is_added, "a tensor can have no factors")
            updates[name] = blockwise(np.add, like_of(low_rank), updates[name], low_rank)
        return Contents(frame, exact, updates if streams else whole(updates), trailer)


def decode_updates(container: Container, frame: Frame, *, streams: bool) -> dict[str, Tensor]:
    """The update of each tensor that went through a codec, with no gain."""
    names = in_wire_order(_layout(frame))
    coded = {name: frame.routes[name] for name in names if frame.routes[name].kind is Kind.CODED}
    parts = [container, *unpack_parts(container.parts)]
    require(all(route.part < len(parts) for route in coded.values()), "a part is missing")
    updates: dict[str, Tensor] = {}
    for number, part in enumerate(parts):
        kind = codec_of(part)
        require(kind.lossless or not frame.absolute, "its codec is not lossless")
        like = {
            name: _given(route, frame.absolute, kind.lossless)
            for name, route in coded.items()
            if route.part == number
        }
        require(bool(like) or not part.body.size, "a part has no tensors")
        if streams and kind._streams and float_count(like) > MOST_HELD_VALUES:
            updates |= kind._stream(part.body, like)
        elif like:
            updates |= decompress(kind, part, like)
    for name, route in () if frame.absolute else coded.items():
        updates[name] = scaled(updates[name], -route.exponent)
        if route.ratio > 1:
            buckets = Buckets(name, route.like.shape, route.ratio, frame.key or 0, route.across)
            updates[name] = buckets.expand(updates[name])
    return updates


def scaled(update: Tensor, exponent: int) -> Tensor:
    """`update` times 2 to this power."""
    if not exponent:
        return update
    if abs(exponent) > _MOST_FLOAT32_EXPONENT:
        return blockwise(lambda block: np.ldexp(block, exponent), like_of(update), update)
    # The same, and many times sooner.
    return blockwise(lambda block: block * 2.0**exponent, like_of(update), update)


def with_gains(updates: Stream, gains: bytes) -> dict[str, Tensor]:
    """Each update times its gain, if it has one."""
    found = dict(updates)
    for (name, update), gain in zip(in_wire_order(updates).items(), gains, strict=False):
        if gain != GAIN_UNIT:
            times_gain = partial(np.multiply, np.float32(gain / GAIN_UNIT))
            found[name] = blockwise(times_gain, like_of(update), update)
    return found


def rebuild(frame: Frame, reference: Stream, exact: Stream, updates: Stream) -> dict[str, Tensor]:
    """The model, from its tensors that travelled exactly and from the `updates` of the others."""
    model: dict[str, Tensor] = dict(exact)
    for name, update in updates.items():
        is_itself = frame.absolute
        model[name] = update if is_itself else _updated(name, frame.routes[name], reference, update)
    unbounded = dict(model)
    for name in updates:
        if ceiling := frame.routes[name].ceiling:
            model[name] = _held_under(model[name], unbounded.get(ceiling[0]), ceiling[1])
    for name in in_wire_order(_layout(frame)):
        route = frame.routes[name]
        if route.kind is Kind.UNCHANGED and name not in model:
            model[name] = retyped(source_of(route, reference), route.like.dtype)
        elif route.kind is Kind.TIED:
            model[name] = _twin(model[route.twin], route)
    return {name: model[name] for name in frame.routes}


def _updated(name: str, route: Route, reference: Stream, update: Tensor) -> Tensor:
    """A tensor from its update: by blocks, unless its form or its structure needs all of it."""
    form = route.form
    assert form

    def added(source: Array, step: Array) -> Array:
        tensor = add(source, step, form)
        require(is_finite(tensor), f"tensor {name!r} is not finite")
        return tensor

    def with_structure() -> Array:
        with np.errstate(all="ignore"):
            tensor = added(np.asarray(source_of(route, reference)), np.asarray(update))
            route.structure.impose(tensor, _source(route, reference))
        return tensor

    if form.form is not Form.RATIO and not route.structure:
        return blockwise(added, route.like, source_of(route, reference), update)
    return with_structure() if is_at_hand(update) else deferred(with_structure, route.like)


def _held_under(tensor: Tensor, squares: Tensor | None, factor: float) -> Tensor:
    is_fit = squares is not None and squares.shape == tensor.shape and is_float(squares.dtype)
    require(is_fit, "a tensor's ceiling does not fit it")
    assert squares is not None

    def held(values: Array, its_squares: Array) -> Array:
        most = factor * np.sqrt(np.fmax(its_squares.astype(np.float64), 0))
        return np.asarray(np.clip(values.astype(np.float64), -most, most)).astype(values.dtype)

    return blockwise(held, like_of(tensor), tensor, squares)


def _twin(tensor: Tensor, route: Route) -> Tensor:
    if route.transposed:
        return deferred(lambda: np.asarray(tensor).T, route.like)
    return blockwise(np.copy, route.like, tensor)


def _source(route: Route, reference: Stream) -> Array | None:
    return None if route.source is None else np.asarray(reference[route.source])


def _layout(frame: Frame) -> Layout:
    return {name: route.like for name, route in frame.routes.items()}


def _given(route: Route, absolute: bool, lossless: bool) -> Array:
    """The shape and the dtype in which the codec got this tensor."""
    if absolute:
        return route.like
    shape = route.like.shape
    if route.ratio > 1:
        shape = Buckets("", shape, route.ratio, 0, route.across).sums_shape
    is_wide = lossless and is_float(route.like.dtype) and route.like.itemsize == 8
    return placeholder(shape, np.dtype(np.float64 if is_wide else np.float32))


def unpack_parts(section: bytes) -> list[Container]:
    parts: list[Container] = []
    at = 0
    while at < len(section):
        require(len(parts) < MOST_PARTS, "it has too many parts")
        length, at = read_varint(section, at)
        parts.append(unpack(section[at : at + length]))
        at += length
    return parts
