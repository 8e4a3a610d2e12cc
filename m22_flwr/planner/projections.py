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
from m22_flwr.codecs.tensors.measures import energy
from m22_flwr.codecs.tensors.roles import split_vectors
from m22_flwr.model.policy import Subspace
from m22_flwr.store.lazy import Stream, blocks

#: A prime, so that the rows fall in step with those of no weight.
PROJECTIONS = 251
PROJECTION_BYTES = 4 * PROJECTIONS
_ROWS_A_BLOCK = 256


def measured_names(model: Tensors, subspace: Subspace | None) -> Set[str]:
    """The tensors that are projected: those that are folded, or else all weights."""
    if subspace:
        return {name for name, fold in subspace.folds.items() if fold > 1}
    return split_vectors({name: t for name, t in model.items() if is_float(t.dtype)})[0].keys()


def project(updates: Stream, energies: dict[str, float] | None = None) -> Array:
    """The projections of these tensors together. Each one's energy is put into `energies`."""
    total = np.zeros(PROJECTIONS)
    with np.errstate(all="ignore"):
        for name, update in updates.items():
            signs = random_signs(0, f"projection:{name}", update.size // PROJECTIONS + 1)
            for block in blocks(update, _ROWS_A_BLOCK * PROJECTIONS):
                rows, rest = divmod(len(block), PROJECTIONS)
                total += signs[:rows] @ block[: len(block) - rest].reshape(rows, PROJECTIONS)
                total[:rest] += signs[rows] * block[len(block) - rest :]
                signs = signs[rows:]
                if energies is not None:
                    energies[name] = energies.get(name, 0) + energy(block)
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
