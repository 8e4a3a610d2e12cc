"""The norm layers inside a model that travels as one flat vector. They are sent exactly.

No name or shape tells them. But scales and variances are long runs of positive values, which
weights hardly ever are. The stretch before a run has the shifts or the means for it.
"""

from typing import NamedTuple, Self

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.arrays import read_positions, write_positions
from m22_flwr.bitstream.layout import from_bytes, to_bytes
from m22_flwr.bitstream.stream import Reader, Writer

# Random signs give a run of this length once in 130,000 values.
_LEAST_RUN = 16
# The longest runs are taken, up to this share of the vector or so many values.
_MOST_SHARE, _FREE_VALUES = 0.02, 1024


class Patch(NamedTuple):
    """Ascending flat positions, and the values there."""

    positions: Array
    values: Array

    @classmethod
    def of(cls, vector: Array) -> Self | None:
        edges = np.flatnonzero(np.diff(vector > 0, prepend=False, append=False))
        starts, lengths = edges[::2], edges[1::2] - edges[::2]
        runs = np.flatnonzero(lengths >= _LEAST_RUN)
        runs = runs[np.argsort(-lengths[runs], kind="stable")]
        runs = runs[np.cumsum(2 * lengths[runs]) <= max(_MOST_SHARE * len(vector), _FREE_VALUES)]
        if not len(runs):
            return None
        spans = (np.arange(starts[at] - lengths[at], starts[at] + lengths[at]) for at in runs)
        positions = np.unique(np.concatenate(list(spans)).clip(0))
        return cls(positions, vector[positions])

    def impose(self, block: Array, start: int = 0) -> None:
        """Change, in place, the flat values of the vector that begin at `start`."""
        own = slice(*self.positions.searchsorted([start, start + len(block)]))
        block[self.positions[own] - start] = self.values[own]

    def write(self, out: Writer, size: int) -> None:
        write_positions(out, self.positions, size)
        out.flags(np.unpackbits(np.frombuffer(to_bytes(self.values), np.uint8)))

    @classmethod
    def read(cls, source: Reader, like: Array) -> Self:
        positions = read_positions(source, like.size)
        values = np.empty(len(positions), like.dtype)
        data = np.packbits(source.flags(8 * values.nbytes)).tobytes()
        return cls(positions, from_bytes(data, {"": values})[""])
