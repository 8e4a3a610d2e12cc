"""A mixture of experts is saved with tensors for each expert, and loaded with one for them all.

transformers stacks the experts' matrices along a new first axis. It also joins two matrices of an
expert, such as its gate and its up projection, in the order of their names.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import placeholder
from m22_flwr.store.lazy import Lazy, Read, reader

_EXPERT = re.compile(r"(?P<layer>.*experts)\.(?P<number>\d+)\.(?P<part>.+)")


def stacked_experts(saved: Tensors) -> dict[str, Lazy]:
    """Each tensor that loading may make of the experts in `saved`. None takes any memory."""
    layers: dict[str, dict[str, dict[int, Array]]] = defaultdict(lambda: defaultdict(dict))
    for name, tensor in saved.items():
        if (found := _EXPERT.fullmatch(name)) and tensor.ndim and tensor.size:
            layers[found["layer"]][found["part"]][int(found["number"])] = tensor
    stacks = {}
    for layer, parts in layers.items():
        for names in (*combinations(sorted(parts), 1), *combinations(sorted(parts), 2)):
            numbers = sorted(set.intersection(*(set(parts[name]) for name in names)))
            pieces = [parts[name][number] for number in numbers for name in names]
            if len({(piece.shape, piece.dtype) for piece in pieces}) == 1:
                rows, *others = pieces[0].shape
                shape = len(numbers), len(names) * rows, *others
                stacks[f"{layer}.{'+'.join(names)}"] = _joined(pieces, shape)
    return stacks


def _joined(pieces: Sequence[Array], shape: tuple[int, ...]) -> Lazy:
    """The values of `pieces`, which are of one size, in a row."""
    size = pieces[0].size

    def open_pieces() -> Read:
        reads = list(map(reader, pieces))

        def read(start: int, stop: int) -> Array:
            firsts = range(start - start % size, stop, size)
            return np.concatenate(
                [reads[at // size](max(start - at, 0), min(stop - at, size)) for at in firsts]
            )

        return read

    return Lazy(placeholder(shape, pieces[0].dtype), open_pieces)
