"""A reply's section `sketch`: which tensors are sketched, and their coefficients by `Unbiased`."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.container import Body
from m22_flwr.bitstream.layout import in_wire_order
from m22_flwr.bitstream.stream import Reader, Writer
from m22_flwr.bitstream.varint import read_varint, varint
from m22_flwr.codecs import Unbiased
from m22_flwr.codecs.unbiased.segments import moved_values
from m22_flwr.sketch.linear import FACTOR_PRECISION, Coefficients, Sketch

#: For each tensor that a reply has sketched: the map, and the coefficients.
Sketched: TypeAlias = Mapping[str, tuple[Sketch, Coefficients]]

# Factors have more variance than sums, and are rounded finer. They take so many times the bits.
_FACTOR_WEIGHT = 3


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
    weighted = {name: _with_factors_times(own, FACTOR_PRECISION) for name, own in found.items()}
    body = Unbiased(seed=seed).compress(_as_tensors(weighted), budget)
    out = Writer()
    out.flags(np.array([name in found for name in sorted(sketches)]))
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
    body = Body(side=source.blob(), values=section[start + length :])
    source.finish()
    with np.errstate(all="ignore"):
        decoded = Unbiased.decompress(body, _as_tensors(layouts))
    found = {n: Coefficients(*(decoded[f"{n} {f}"] for f in Coefficients._fields)) for n in layouts}
    return {n: (sketches[n], _with_factors_times(found[n], 1 / FACTOR_PRECISION)) for n in found}


def _with_factors_times(own: Coefficients, weight: float) -> Coefficients:
    return own._replace(rows=own.rows * weight, columns=own.columns * weight)


def _as_tensors(found: Mapping[str, Coefficients]) -> dict[str, Array]:
    named = {f"{n} {field}": t for n, own in found.items() for field, t in own._asdict().items()}
    return in_wire_order(named)
