"""A sum of the model's steps into a blob's section, and onto a node's reference."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.container import Body
from m22_flwr.bitstream.layout import (
    DTYPES,
    dtype_named,
    float_count,
    in_wire_order,
    is_float,
    like_of,
    placeholder,
)
from m22_flwr.bitstream.noise import SEED_BITS
from m22_flwr.bitstream.stream import Reader, Writer, require
from m22_flwr.bitstream.varint import read_varint, varint
from m22_flwr.codecs import Codec, Unbiased
from m22_flwr.codecs.tensors.extremes import is_finite
from m22_flwr.codecs.tensors.inputs import Update, Wishes
from m22_flwr.codecs.tensors.measures import energy
from m22_flwr.model.difference import add, plain_form
from m22_flwr.model.routes import DTYPE_BITS
from m22_flwr.model.strong import directions
from m22_flwr.model.strong.factors import MOST_RANK
from m22_flwr.model.subspace import Slot, folded_shape, unfolded
from m22_flwr.references.steps import Step
from m22_flwr.store.lazy import Stream, Tensor, blockwise, retyped

_MOST_SLOTS = 1024
_LEAST_BODY_BYTES = 256
# The short forms of a sound section have fewer values than this many times the reference.
_MOST_SHORT_MODELS = 2
_SAME, _STEPPED, _TWIN = range(3)


def encode(
    step: Step, twins: Mapping[str, str], model: Tensors, reference: Tensors, codec: Codec
) -> tuple[bytes, dict[str, Tensor]]:
    """The section, and what `decode` makes of it.

    `codec` is an `Unbiased`, whose rate is for each value of a short form's rows that moved.
    Each of the `twins` is equal to the tensor that it names.
    """
    candidates = {name: each.principal(MOST_RANK) for name, each in step.factors.items()}
    total = sum(map(energy, step.shorts.values())) + sum(f.energy() for f in step.factors.values())
    chosen = directions.choose(candidates, total, _moving(step))
    step = step.with_factors(directions.as_factors(chosen))

    out = Writer()
    shorts: dict[str, Array] = {}
    places = {name: place for place, name in enumerate(in_wire_order(reference))}
    slots: dict[str, list[Slot]] = {name: [] for name in step.shapes}
    for slot in step.shorts:
        slots[slot.name].append(slot)
    for name in places:
        out.natural(_TWIN if name in twins else _STEPPED if name in slots else _SAME)
        if name in twins:
            out.natural(places[twins[name]])
        elif name in slots:
            out.bits(DTYPES.index(model[name].dtype.name), DTYPE_BITS)
            out.natural(len(slots[name]))
            for slot in slots[name]:
                out.natural(slot.fold)
                out.natural(slot.key)
                out.flag(slot.across)
                shorts[_label(len(shorts))] = step.shorts[slot]
    budget = max(int((codec._rate or 0) * _moving(step) / 8), _LEAST_BODY_BYTES)
    body = codec.compress(Update(shorts, Wishes(is_previewed=True)), budget)
    table, strong = out.finish(), directions.pack(chosen, reference)
    section = b"".join(varint(len(each)) + each for each in (table, strong, body.side))
    return section + body.values, _stepped(table, strong, body, reference)


def decode(section: bytes, reference: Stream) -> dict[str, Tensor]:
    """The tensors of `reference` that `section` moves, as they are afterwards."""
    parts, at = [], 0
    for _ in range(3):
        length, at = read_varint(section, at)
        parts.append(section[at : at + length])
        at += length
    require(at <= len(section), "its steps are cut short")
    table, strong, side = parts
    return _stepped(table, strong, Body(side=side, values=section[at:]), reference)


def _stepped(table: bytes, strong: bytes, body: Body, reference: Stream) -> dict[str, Tensor]:
    stepped, slots, twins = _read_table(Reader(table), reference)
    factors = directions.unpack(strong, reference)
    require(factors.keys() <= stepped.keys(), "a tensor has directions and no step")

    shapes = [folded_shape(stepped[name].shape, fold, across) for name, fold, _, across in slots]
    like = {_label(at): placeholder(shape, np.dtype(np.float32)) for at, shape in enumerate(shapes)}
    require(
        float_count(like) <= _MOST_SHORT_MODELS * float_count(stepped), "its steps are too many"
    )
    with np.errstate(all="ignore"):
        shorts = Unbiased._stream(body, like)
    updates: dict[str, list[Tensor]] = {name: [] for name in stepped}
    for label, (name, _, key, _) in zip(like, slots, strict=True):
        updates[name].append(unfolded(shorts[label], stepped[name].shape, key, name))
    for name, each in factors.items():
        updates[name].append(each.tensor(stepped[name].shape))
    moved = {
        name: blockwise(partial(_moved, name), like_of(start), start, *updates[name])
        for name, start in stepped.items()
    }
    return moved | {n: blockwise(np.copy, like_of(moved[t]), moved[t]) for n, t in twins.items()}


def _read_table(
    source: Reader, reference: Stream
) -> tuple[dict[str, Tensor], list[Slot], dict[str, str]]:
    """The tensors that have steps, in their new dtypes; their slots; and the twins."""
    names, stepped, slots, twins = list(in_wire_order(reference)), {}, [], {}
    for name in names:
        way, held = source.natural(most=_TWIN), reference[name]
        if way == _TWIN:
            twins[name] = names[source.natural(most=len(names) - 1)]
        elif way == _STEPPED:
            code = source.bits(DTYPE_BITS)
            is_fit = code < len(DTYPES) and is_float(dtype_named(DTYPES[code]))
            require(
                is_fit and is_float(held.dtype) and held.size > 0, "a tensor cannot take a step"
            )
            stepped[name] = retyped(held, dtype_named(DTYPES[code]))
            for _ in range(source.natural(most=_MOST_SLOTS)):
                fold, key = source.natural(most=held.size), source.natural(most=2**SEED_BITS - 1)
                require(fold > 1, "a step is not folded")
                slots.append(Slot(name, fold, key, source.flag()))
    source.finish()
    require(stepped.keys() >= set(twins.values()), "a twin has no step")
    return stepped, slots, twins


def _moved(name: str, start: Array, *updates: Array) -> Array:
    tensor = (
        add(start, sum(updates[1:], updates[0]), plain_form(start)) if updates else start.copy()
    )
    require(is_finite(tensor), f"tensor {name!r} is not finite")
    return tensor


def _moving(step: Step) -> int:
    """The values of the short forms, in the rows that have moved."""
    return sum(int(short.any(axis=1).sum()) * short.shape[1] for short in step.shorts.values())


def _label(place: int) -> str:
    """Labels sort as their places do, so that the codec's order is the table's."""
    return f"{place:09d}"
