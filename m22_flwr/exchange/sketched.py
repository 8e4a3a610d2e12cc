"""A reply's section `sketch`: which tensors are sketched, and their coefficients by `Unbiased`.

Each tensor's coefficients are divided by the size of its sums, so all get the same share of noise.
They are then *pooled* into three long arrays, since many short ones take far longer to decode. A
tensor with rows that did not move stays apart, so that those rows cost nothing and get no noise.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.container import Body
from m22_flwr.bitstream.layout import in_wire_order
from m22_flwr.bitstream.stream import Reader, Writer, require
from m22_flwr.bitstream.varint import read_varint, varint
from m22_flwr.codecs import Unbiased
from m22_flwr.codecs.tensors.measures import energy
from m22_flwr.codecs.unbiased.segments import moved_values
from m22_flwr.sketch.linear import FACTOR_PRECISION, Coefficients, Sketch

#: For each tensor that a reply has sketched: the map, and the coefficients.
Sketched: TypeAlias = Mapping[str, tuple[Sketch, Coefficients]]

# Factors have more variance than sums, and are rounded finer. They take so many times the bits.
_FACTOR_WEIGHT = 3
# A size travels in quarters of an octave, within the range of float32.
_STEPS_AN_OCTAVE, _MOST_SIZE = 4, 4 * 100


def coded_values(found: Mapping[str, Coefficients]) -> int:
    """How many sums would cost as much as these coefficients."""
    return sum(
        moved_values(own.sums) + _FACTOR_WEIGHT * (moved_values(own.rows) + own.columns.size)
        for own in found.values()
    )


def pack(
    found: Mapping[str, Coefficients], sketches: Mapping[str, Sketch], seed: int, budget: int
) -> bytes:
    """The section, in about `budget` bytes. `sketches` has all that the server has offered."""
    out, sizes, pooled, last = Writer(), {}, [], 0
    out.flags(np.array([name in found for name in sorted(sketches)]))
    for name, own in sorted(found.items()):
        moved = moved_values(own.sums)
        size = _size(energy(own.sums) / max(moved, 1))
        out.integer(size - last, 1)
        out.flag(moved == own.sums.size)
        pooled += [name] * (moved == own.sums.size)
        sizes[name] = last = size
    tensors = _as_tensors(found, pooled)
    _scale(_from_tensors(tensors, found, pooled), sizes, -1)
    body = Unbiased(seed=seed).compress(tensors, budget)
    out.blob(body.side)
    header = out.finish()
    return varint(len(header)) + header + body.values


def unpack(section: bytes, sketches: Mapping[str, Sketch]) -> Sketched:
    """The inverse of `pack`."""
    if not section:
        return {}
    length, start = read_varint(section, 0)
    source = Reader(section[start : start + length])
    flags = zip(sorted(sketches), source.flags(len(sketches)), strict=True)
    layouts = {name: sketches[name].layout() for name, is_sketched in flags if is_sketched}
    sizes, pooled, size = {}, [], 0
    for name in layouts:
        sizes[name] = size = size + source.integer(1, most=2 * _MOST_SIZE)
        require(abs(size) <= _MOST_SIZE, "a sketch's size is out of range")
        pooled += [name] * source.flag()
    body = Body(side=source.blob(), values=section[start + length :])
    source.finish()
    with np.errstate(all="ignore"):
        decoded = Unbiased.decompress(body, _as_tensors(layouts, pooled))
        own = {name: np.require(each, None, ["C", "W"]) for name, each in decoded.items()}
        found = _from_tensors(own, layouts, pooled)
        _scale(found, sizes, 1)
    return {name: (sketches[name], each) for name, each in found.items()}


def _size(square: float) -> int:
    steps = round(_STEPS_AN_OCTAVE * math.log2(square) / 2) if square else 0
    return min(max(steps, -_MOST_SIZE), _MOST_SIZE)


def _scale(found: Mapping[str, Coefficients], sizes: Mapping[str, int], power: int) -> None:
    """In place: times their units, or with a `power` of −1 over them."""
    for name, own in found.items():
        unit = 2.0 ** (sizes[name] / _STEPS_AN_OCTAVE)
        units = unit / FACTOR_PRECISION, unit / FACTOR_PRECISION, unit
        for each, its_unit in zip(own, units, strict=True):
            np.multiply(each, its_unit**power, out=each)


def _as_tensors(found: Mapping[str, Coefficients], pooled: Sequence[str]) -> dict[str, Array]:
    """Copies. The pools are matrices of one row, as the codec would take a vector for a bias."""
    apart = found.keys() - set(pooled)
    tensors: dict[str, Array] = {}
    for place, field in enumerate(Coefficients._fields):
        tensors |= {f"{field} of {name}": found[name][place].copy() for name in apart}
        if pooled:
            tensors[field] = np.concatenate([found[name][place] for name in pooled], None)[None]
    return in_wire_order(tensors)


def _from_tensors(
    tensors: Tensors, layouts: Mapping[str, Coefficients], pooled: Sequence[str]
) -> dict[str, Coefficients]:
    """The inverse, as views."""
    fields: dict[str, list[Array]] = {name: [] for name in layouts}
    for place, field in enumerate(Coefficients._fields):
        ends = np.cumsum([layouts[name][place].size for name in pooled])
        pieces = (
            dict(zip(pooled, np.split(tensors[field][0], ends), strict=False)) if pooled else {}
        )
        for name, like in layouts.items():
            own = pieces[name] if name in pieces else tensors[f"{field} of {name}"]
            fields[name].append(own.reshape(like[place].shape))
    return {name: Coefficients(*own) for name, own in fields.items()}
