"""A payload of `encoding` back into a whole model."""

from dataclasses import dataclass

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.container import Container, unpack
from m22_flwr.bitstream.layout import float_count, in_wire_order, is_float, placeholder
from m22_flwr.bitstream.stream import Reader, require
from m22_flwr.bitstream.varint import read_varint
from m22_flwr.codecs.base import codec_of
from m22_flwr.codecs.payload import decompress
from m22_flwr.codecs.tensors.exact import unpack_exact
from m22_flwr.codecs.tensors.extremes import is_finite
from m22_flwr.codecs.tensors.structure.palette import Palette
from m22_flwr.model.difference import add, cast, plain_form
from m22_flwr.model.report import REPORT_BYTES
from m22_flwr.model.routes import MOST_PARTS, Frame, Kind, Route
from m22_flwr.model.routing import source_of
from m22_flwr.model.subspace import folded_shape, unfolded
from m22_flwr.threads import parallel_map

#: Tensors that the reference does not have may take this many bytes for each of the payload's.
NEW_BYTES_A_BYTE = 4096
#: A gain travels as one byte, in which this stands for 1.
GAIN_UNIT = 128
_FREE_NEW_BYTES = 1 << 16


@dataclass(frozen=True)
class ShortForm:
    """A payload that is read and checked, and whose `updates` are still folded."""

    frame: Frame
    exact: dict[str, Array]
    updates: dict[str, Array]

    def model(self, reference: Tensors) -> dict[str, Array]:
        """The whole model. This uses `updates` up."""
        return rebuild(self.frame, reference, self.exact, unfold(self.updates, self.frame))

    def model_and_updates(self, reference: Tensors) -> tuple[dict[str, Array], dict[str, Array]]:
        """The same, and a copy of each update in its tensor's shape."""
        updates = {name: each.copy() for name, each in unfold(self.updates, self.frame).items()}
        return rebuild(self.frame, reference, self.exact, self.updates), updates


def decode_model(container: Container, reference: Tensors) -> dict[str, Array]:
    """The model in an opened payload. Unchanged tensors are those of `reference` itself."""
    return read_short_form(container, reference).model(reference)


def read_short_form(container: Container, reference: Tensors) -> ShortForm:
    """All of decoding that needs no pass over a folded tensor."""
    length, start = read_varint(container.exact, 0) if container.exact else (0, 0)
    source, masks = Reader(container.frame), Reader(container.exact[start : start + length])
    most_bytes = (
        NEW_BYTES_A_BYTE * (32 + sum(map(len, container.sections.values()))) + _FREE_NEW_BYTES
    )
    with np.errstate(all="ignore"):
        frame = Frame.read(source, masks, reference, most_bytes)
        routes = {name: frame.routes[name] for name in in_wire_order(_layout(frame))}
        require(container.values == float_count(_layout(frame)), "its count of values is wrong")
        rigid = {name: route.like for name, route in routes.items() if route.kind is Kind.EXACT}
        exact = unpack_exact(container.exact[start + length :], rigid)
        for name, route in routes.items():
            base = None if route.source is None else reference[route.source]
            if route.kind is Kind.PALETTE:
                exact[name] = Palette.read(masks, route.like).read_values(masks, route.like, base)
            elif route.kind is Kind.EXACT and base is not None:
                require(route.like.dtype.kind in "biu", "an exact tensor has a source")
                exact[name] = add(base, exact[name], plain_form(route.like))
        for reader in (source, masks):
            reader.finish()
        return ShortForm(frame, exact, _folded_updates(container, frame))


def decode_updates(container: Container, frame: Frame) -> dict[str, Array]:
    """The update of each tensor that went through a codec."""
    return unfold(_folded_updates(container, frame), frame)


def unfold(updates: dict[str, Array], frame: Frame) -> dict[str, Array]:
    """Give each of `updates` the shape of its tensor, in place."""
    for name, update in updates.items():
        route = frame.routes[name]
        if route.fold > 1 and not frame.absolute:
            updates[name] = unfolded(update, route.like.shape, frame.key or 0, name)
    return updates


def _folded_updates(container: Container, frame: Frame) -> dict[str, Array]:
    coded = {
        n: frame.routes[n]
        for n in in_wire_order(_layout(frame))
        if frame.routes[n].kind is Kind.CODED
    }
    parts = [container, *_parts(container.parts)]
    require(all(route.part < len(parts) for route in coded.values()), "a part is missing")
    updates: dict[str, Array] = {}
    for number, part in enumerate(parts):
        kind = codec_of(part)
        require(kind.lossless or not frame.absolute, "its codec is not lossless")
        like = {
            n: _given(r, frame.absolute, kind.lossless)
            for n, r in coded.items()
            if r.part == number
        }
        require(bool(like) or not part.body.size, "a part has no tensors")
        updates |= decompress(kind, part, like) if like else {}
    gains = dict(zip(coded, container.report[REPORT_BYTES:], strict=False))
    for name, route in () if frame.absolute else coded.items():
        if route.exponent:
            np.ldexp(updates[name], -route.exponent, out=updates[name])
        if gains.get(name, GAIN_UNIT) != GAIN_UNIT:
            updates[name] *= np.float32(gains[name] / GAIN_UNIT)
    return updates


def rebuild(
    frame: Frame, reference: Tensors, exact: Tensors, updates: dict[str, Array]
) -> dict[str, Array]:
    """The model, from its tensors that travelled exactly and from `updates`, which are used up."""

    def coded(name: str) -> Array:
        route, update = frame.routes[name], updates.pop(name)
        if frame.absolute:
            return update
        assert route.form
        with np.errstate(all="ignore"):
            tensor = add(source_of(route, reference), update, route.form)
            require(is_finite(tensor), f"tensor {name!r} is not finite")
            route.structure.impose(
                tensor, None if route.source is None else reference[route.source]
            )
        return tensor

    names, values = list(updates), sum(update.size for update in updates.values())
    model = dict(zip(names, parallel_map(coded, names, values), strict=True)) | dict(exact)
    for name in names:
        if ceiling := frame.routes[name].ceiling:
            _hold_under(model[name], model.get(ceiling[0]), ceiling[1])
    for name in in_wire_order(_layout(frame)):
        route = frame.routes[name]
        if route.kind is Kind.UNCHANGED:
            model[name] = cast(source_of(route, reference), route.like.dtype)
        elif route.kind is Kind.TIED:
            model[name] = (model[route.twin].T if route.transposed else model[route.twin]).copy()
    return {name: model[name] for name in frame.routes}


def _hold_under(tensor: Array, squares: Array | None, factor: float) -> None:
    is_fit = squares is not None and squares.shape == tensor.shape and is_float(squares.dtype)
    require(is_fit, "a tensor's ceiling does not fit it")
    assert squares is not None
    with np.errstate(all="ignore"):
        most = factor * np.sqrt(np.fmax(squares.astype(np.float64), 0))
        tensor[...] = np.clip(tensor.astype(np.float64), -most, most)


def _layout(frame: Frame) -> Tensors:
    return {name: route.like for name, route in frame.routes.items()}


def _given(route: Route, absolute: bool, lossless: bool) -> Array:
    """The shape and the dtype in which the codec got this tensor."""
    if absolute:
        return route.like
    shape = folded_shape(route.like.shape, route.fold) if route.fold > 1 else route.like.shape
    is_wide = lossless and is_float(route.like.dtype) and route.like.itemsize == 8
    return placeholder(shape, np.dtype(np.float64 if is_wide else np.float32))


def _parts(section: bytes) -> list[Container]:
    parts: list[Container] = []
    at = 0
    while at < len(section):
        require(len(parts) < MOST_PARTS, "it has too many parts")
        length, at = read_varint(section, at)
        parts.append(unpack(section[at : at + length]))
        at += length
    return parts
