"""The section `directions` of format version 3: each node's own low-rank factors."""

import math

import numpy as np

from m22_flwr.arrays import Layout
from m22_flwr.bitstream.arrays import read_integers
from m22_flwr.bitstream.layout import in_wire_order
from m22_flwr.bitstream.stream import Reader, require
from m22_flwr.codecs.tensors.inputs import MAX_MAGNITUDE
from m22_flwr.sketch.linear import product, sides
from m22_flwr.store.lazy import Lazy

_MOST_RANK, _LEAST_SIDE, _MOST_COLUMNS = 16, 32, 1 << 16


def unpack(section: bytes, layout: Layout) -> dict[str, Lazy]:
    """The product of the factors, for each tensor that has some."""
    source, products = Reader(section), {}
    for name, like in in_wire_order(layout).items() if section else ():
        if not _may_have_factors(like.shape):
            continue
        lefts, rights = [], []
        for _ in range(source.natural(most=_MOST_RANK)):
            scale = source.float32()
            left, right = (read_integers(source, size) for size in sides(like.shape))
            peak = abs(scale) * max(int(np.abs(left).max()), 1) * int(np.abs(right).max())
            require(peak < MAX_MAGNITUDE, f"a factor of tensor {name!r} is too large")
            lefts.append(left)
            rights.append(scale * right)
        if lefts:
            products[name] = product(np.array(lefts).T, np.array(rights), like.shape)
    source.finish()
    return products


def _may_have_factors(shape: tuple[int, ...]) -> bool:
    columns = math.prod(shape[1:])
    return len(shape) > 1 and shape[0] >= _LEAST_SIDE and _LEAST_SIDE <= columns <= _MOST_COLUMNS
