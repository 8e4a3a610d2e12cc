"""Exact random projections of an update, on directions that all nodes and rounds share.

An update is cut into rows, which are summed under random signs: a count sketch. That is linear, and
it keeps inner products to about 9%. So a few hundred numbers tell the true aggregate from noise.
"""

from collections.abc import Set
from dataclasses import dataclass
from typing import Self

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import is_float
from m22_flwr.bitstream.noise import random_signs
from m22_flwr.codecs.tensors.roles import split_vectors
from m22_flwr.model.policy import Subspace
from m22_flwr.store.lazy import Stream, reader, spans

#: A prime, so that the rows fall in step with those of no weight.
PROJECTIONS = 251
PROJECTION_BYTES = 4 * PROJECTIONS


def measured_names(model: Tensors, subspace: Subspace | None) -> Set[str]:
    """The tensors that are projected: those that are folded, or else all weights."""
    if subspace:
        return {name for name, fold in subspace.folds.items() if fold > 1}
    return split_vectors({name: t for name, t in model.items() if is_float(t.dtype)})[0].keys()


def project(updates: Stream) -> Array:
    """The projections of these tensors together. Each is read once, and in order."""
    total = np.zeros(PROJECTIONS)
    with np.errstate(all="ignore"):
        for name, update in updates.items():
            signs = random_signs(0, f"projection:{name}", update.size // PROJECTIONS + 1)
            read = reader(update)
            for start, stop in spans(update.size):
                top, skipped = divmod(start, PROJECTIONS)
                total += _signed_sum(read(start, stop), skipped, signs[top:])
    return total


def _signed_sum(block: Array, skipped: int, signs: Array) -> Array:
    """The sum of a block's rows under these signs. Its first row lacks `skipped` values."""
    first = block[: PROJECTIONS - skipped]
    count, rest = divmod(len(block) - len(first), PROJECTIONS)
    rows = block[len(first) : len(block) - rest].reshape(count, PROJECTIONS)
    total: Array = signs[1 : 1 + count] @ rows
    total[skipped : skipped + len(first)] += signs[0] * first
    if rest:
        total[:rest] += signs[1 + count] * block[-rest:]
    return total


@dataclass(frozen=True)
class Statement:
    """What a node says of its true update, in float32."""

    projections: Array
    #: See `harm.concentration`. Only a server that has asked for it can read it.
    concentration: float | None = None

    def pack(self) -> bytes:
        more = [] if self.concentration is None else [self.concentration]
        with np.errstate(over="ignore"):
            return np.append(self.projections, more).astype("<f4").tobytes()

    @classmethod
    def unpack(cls, data: bytes) -> Self | None:
        """None if `data` holds none."""
        if len(data) not in (PROJECTION_BYTES, PROJECTION_BYTES + 4):
            return None
        projections, more = np.split(np.frombuffer(data, "<f4"), [PROJECTIONS])
        return cls(projections, float(more[0]) if len(more) and 0 < more[0] < np.inf else None)
