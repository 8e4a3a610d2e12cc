"""How each tensor of a model travels, and the frame that tells the decoder."""

import math
import zlib
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Self

import numpy as np

from m22_flwr.arrays import Array, Layout, Shaped
from m22_flwr.bitstream.layout import (
    DTYPES,
    dtype_name,
    dtype_named,
    in_wire_order,
    is_float,
    is_number,
    layout_from_text,
    layout_text,
    placeholder,
)
from m22_flwr.bitstream.noise import SEED_BITS
from m22_flwr.bitstream.stream import Reader, Writer, inflate, require
from m22_flwr.codecs.tensors.structure.constraints import Structure
from m22_flwr.codecs.tensors.structure.palette import Palette
from m22_flwr.reply.difference import ZERO_FLOOR, Form, TensorForm

TAG_BITS, DTYPE_BITS = 32, 4
MOST_PARTS = 64
_MOST_EXPONENT = 250
_MOST_LAYOUT_BYTES = 1 << 24


class Kind(IntEnum):
    #: As the source is.
    UNCHANGED = 0
    #: Through a codec, as an update of the source.
    CODED = 1
    #: Bit for bit. Integers go as their difference from the source.
    EXACT = 2
    #: Exactly too, as the places of its few distinct values.
    PALETTE = 3
    #: As the earlier tensor `twin` of the same model is, or as its transpose.
    TIED = 4


@dataclass
class Route:
    """`like` has the tensor's shape and dtype. `source` is in the reference, or is zero."""

    like: Array
    kind: Kind
    source: str | None = None
    twin: str = ""
    transposed: bool = False
    palette: Palette | None = None
    #: The rest is for `Kind.CODED`. Part 0 is the payload's own body, on the codec's budget.
    form: TensorForm | None = None
    structure: Structure = field(default_factory=Structure)
    part: int = 0
    #: The codec gets the update times 2 to this power.
    exponent: int = 0
    #: Only in stored payloads: the codec got a count sketch of this ratio.
    ratio: int = 1
    across: bool = False
    #: A tensor of the same model, and a factor: no magnitude exceeds its root times that.
    ceiling: tuple[str, float] | None = None

    def is_difference(self, name: str) -> bool:
        """Whether the codec gets the tensor less the reference's of this name."""
        return self.source == name and self.form is not None and self.form.form is Form.DIFFERENCE

    def is_linear(self, name: str) -> bool:
        """Whether the tensor is the reference's of this name, plus its update if it has one."""
        is_added = self.is_difference(name) and not self.structure and self.ceiling is None
        return is_added or (self.source == name and self.kind is Kind.UNCHANGED)

    @property
    def is_ordinary(self) -> bool:
        plain = self.kind is Kind.CODED and self.form and self.form.form is Form.DIFFERENCE
        return bool(plain) and not (self.part or self.exponent or self.ceiling)


@dataclass
class Frame:
    """`routes` are in the model's order. Their masks and palettes go to a second stream."""

    tag: int
    routes: dict[str, Route]
    #: The codec is given the tensors themselves, and not their updates.
    absolute: bool = False
    #: Only in stored payloads: the seed of the count sketches' signs.
    key: int | None = None

    def write(self, out: Writer, masks: Writer, reference: Layout) -> None:
        out.bits(self.tag, TAG_BITS)
        out.flag(self.absolute)
        out.flag(False)  # It has no key.
        known = {n for n, r in self.routes.items() if _is_known(r.like, reference.get(n))}
        new = {name: route.like for name, route in self.routes.items() if name not in known}
        out.flag(bool(new) or len(known) < len(reference))
        if new or len(known) < len(reference):
            out.flags(np.array([name in known for name in in_wire_order(reference)]))
            out.blob(zlib.compress(layout_text(new), 9, -15) if new else b"")
        sources, names = _places(reference), _places({n: r.like for n, r in self.routes.items()})
        for name in names:
            route = self.routes[name]
            retyped = name in known and dtype_name(route.like.dtype) != dtype_name(
                reference[name].dtype
            )
            has_structure = bool(route.structure)
            usual = route.is_ordinary and route.source == name and not (retyped or has_structure)
            out.flag(not usual)
            if usual:
                continue
            out.natural(route.kind)
            out.flag(retyped)
            if retyped:
                out.bits(DTYPES.index(route.like.dtype.name), DTYPE_BITS)
            is_own = route.source == name
            out.natural(0 if is_own else 1 if route.source is None else 2 + sources[route.source])
            if route.kind is Kind.TIED:
                out.natural(names[route.twin], 2)
                out.flag(route.transposed)
            elif route.kind is Kind.CODED:
                _write_coded(out, route, names)
                out.flag(has_structure)
                if has_structure:
                    route.structure.write(masks, route.like.shape)

    @classmethod
    def read(
        cls, source: Reader, masks: Reader, reference: Layout, most_bytes: int, version: int = 2
    ) -> Self:
        """`most_bytes` bounds the tensors that the reference does not have."""
        tag, absolute = source.bits(TAG_BITS), source.flag()
        key = source.bits(SEED_BITS) if source.flag() else None
        layout, new = {n: placeholder(t.shape, t.dtype) for n, t in reference.items()}, {}
        if source.flag():
            present = dict(zip(in_wire_order(reference), source.flags(len(reference)), strict=True))
            new = _read_layout(source.blob(), most_bytes)
            layout = {n: t for n, t in layout.items() if present[n] or n in new} | new
        sources, names, routes = list(in_wire_order(reference)), list(in_wire_order(layout)), {}
        for name in names:
            route = routes[name] = Route(layout[name], Kind.CODED, name)
            if not source.flag():
                route.form = TensorForm(route.like.dtype, Form.DIFFERENCE)
            else:
                route.kind = Kind(source.natural(most=len(Kind) - 1))
                if source.flag():
                    code = source.bits(DTYPE_BITS)
                    require(code < len(DTYPES), "a dtype is unknown")
                    route.like = placeholder(route.like.shape, dtype_named(DTYPES[code]))
                if place := source.natural(most=len(sources) + 1):
                    route.source = sources[place - 2] if place > 1 else None
                if route.kind is Kind.TIED:
                    route.twin = names[source.natural(2, most=len(routes) - 2)]
                    route.transposed = source.flag()
                elif route.kind is Kind.CODED:
                    _read_coded(source, route, names)
                    route.across = version > 2 and route.ratio > 1 and source.flag()
                    if source.flag():
                        require(route.like.size > 0, "an empty tensor has structure")
                        route.structure = Structure.read(masks, route.like, version)
            _check(route, reference, routes, key)
        return cls(tag, {name: routes[name] for name in layout}, absolute, key)


def read_tag(frame: bytes) -> int:
    """The tag of a frame of any version, which needs no model."""
    return Reader(frame).bits(TAG_BITS)


def _write_coded(out: Writer, route: Route, places: dict[str, int]) -> None:
    assert route.form
    out.natural(route.form.form.value - 1)
    if route.form.form is not Form.DIFFERENCE:
        out.integer(route.form.floor_exponent, 3)
    if route.form.form is Form.LOG:
        out.integer(route.form.centre_exponent, 3)
    out.natural(route.part)
    out.integer(route.exponent)
    out.natural(0)  # The ratio, less 1.
    out.flag(route.ceiling is not None)
    if route.ceiling:
        out.natural(places[route.ceiling[0]], 2)
        out.integer(round(2 * math.log2(route.ceiling[1])), 2)


def _read_coded(source: Reader, route: Route, names: list[str]) -> None:
    form = Form(source.natural(most=len(Form) - 2) + 1)
    floor = ZERO_FLOOR if form is Form.DIFFERENCE else source.integer(3, most=-ZERO_FLOOR)
    centre = source.integer(3, most=-ZERO_FLOOR) if form is Form.LOG else 0
    route.form = TensorForm(route.like.dtype, form, floor, centre)
    route.part, route.exponent = (
        source.natural(most=MOST_PARTS),
        source.integer(most=_MOST_EXPONENT),
    )
    route.ratio = source.natural(most=route.like.size) + 1
    if source.flag():
        name = names[source.natural(2, most=len(names) - 1)]
        route.ceiling = name, 2 ** (source.integer(2, most=_MOST_EXPONENT) / 2)


def _check(route: Route, reference: Layout, earlier: dict[str, Route], key: int | None) -> None:
    """Refuse a route that no encoder writes."""
    like, source = route.like, reference.get(route.source) if route.source is not None else None
    is_sound = route.source is None or (source is not None and source.shape == like.shape)
    if source is not None and source.dtype != like.dtype:
        is_sound &= is_number(source.dtype) and is_number(like.dtype)
    if route.kind is Kind.TIED:
        twin = earlier[route.twin].like
        is_sound &= (twin.dtype, (twin.T if route.transposed else twin).shape) == (
            like.dtype,
            like.shape,
        )
    elif route.kind is Kind.UNCHANGED:
        is_sound &= source is not None
    elif route.kind is not Kind.EXACT:
        is_sound &= is_float(like.dtype) and like.size > 0 and (route.ratio == 1 or key is not None)
    require(is_sound, "a tensor's route is impossible")


def _is_known(like: Array, namesake: Shaped | None) -> bool:
    if namesake is None or namesake.shape != like.shape:
        return False
    return like.dtype == namesake.dtype or is_number(like.dtype)


def _places(tensors: Layout) -> dict[str, int]:
    return {name: place for place, name in enumerate(in_wire_order(tensors))}


def _read_layout(data: bytes, most_bytes: int) -> dict[str, Array]:
    layout = layout_from_text(inflate(data, _MOST_LAYOUT_BYTES), most_bytes) if data else {}
    require(layout is not None, "its layout cannot be read, or is too large")
    return layout or {}
