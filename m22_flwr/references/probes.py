"""A few numbers that two copies of a model share unless one is truly wrong.

Decoders on two machines differ in the last digits, and a node that joins late starts from a rounded
model. So copies are never equal bit for bit, and no checksum can compare them.
"""

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import in_wire_order, is_float
from m22_flwr.bitstream.noise import random_signs
from m22_flwr.codecs.tensors.measures import finite_sample

PROBES = 6
_SAMPLE = 256
# A whole model at 8 bits moves a probe by 0.005. One wrong tensor in a hundred moves it by 0.14.
_TOLERANCE = 0.04


def probes(model: Tensors) -> Array:
    """Random projections of a sample of each tensor, which all count alike, and their mean size."""
    tensors = [t for t in in_wire_order(model).values() if is_float(t.dtype) and t.size]
    seen = np.zeros((len(tensors), _SAMPLE))
    for row, tensor in zip(seen, tensors, strict=True):
        row[: tensor.size] = finite_sample(tensor, _SAMPLE)
    lengths = np.sqrt(np.square(seen).sum(axis=1, keepdims=True))
    lengths[lengths == 0] = 1
    signs = random_signs(0, "probes", (PROBES - 1) * seen.size).reshape(PROBES - 1, seen.size)
    found = [*(signs * (seen / lengths).ravel()).sum(axis=1), np.log(lengths).sum()]
    return np.array(found, np.float32) / np.float32(max(len(tensors), 1) ** 0.5)


def agree(own: Array, stated: Array) -> bool:
    return bool(np.all(np.abs(own - stated) <= _TOLERANCE))
