"""Which values travel, and the segments into which they are cut."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.arrays import read_positions, write_positions
from m22_flwr.bitstream.stream import Reader, Writer
from m22_flwr.codecs.tensors.measures import energy
from m22_flwr.codecs.tensors.roles import split_vectors

#: A segment of this length stays in a core's cache.
_LONGEST = 1 << 16
#: What a segment's class, passes and scale cost, roughly.
SEGMENT_BYTES = 3
_POOL = ""
# Scales that take less than this share of the budget are not worth saving.
_CHEAP_SCALES = 0.005
# Tensors whose variances lie within this factor lose under 2% by sharing one scale.
_ALIKE = 2


class Segment(NamedTuple):
    """`used` values of a strand from `start`, padded with zeros to `length`, a power of two."""

    strand: str
    start: int
    used: int
    length: int

    def of(self, strands: Tensors) -> Array:
        return strands[self.strand][self.start : self.start + self.used]


@dataclass(frozen=True)
class Selection:
    """The tensors that moved, and of some only the `rows` that did. The rest gets no noise.

    Each gives one flat *strand*. They are `pooled` into one where the budget cannot pay a scale
    for each, or where they are small and so alike that a scale for each would gain nothing.
    """

    like: Tensors
    moved: list[str]
    rows: dict[str, Array]
    pooled: bool

    @classmethod
    def of(cls, update: Tensors, budget: int) -> Self:
        """The finest selection that leaves most of the budget for the values."""
        moved, rows = [], {}
        for name, tensor in update.items():
            if tensor.ndim > 1 and tensor.size and not (matrix := _matrix(tensor))[:, 0].all():
                rows[name] = _moved_rows(matrix)
                is_moved = len(rows[name]) > 0
                if len(rows[name]) in (0, len(tensor)):
                    del rows[name]
            else:
                is_moved = bool(tensor.size and (tensor.flat[0] or tensor.any()))
            if is_moved:
                moved.append(name)
        for choice in [(rows, False), (rows, True), ({}, True)]:
            selection, out = cls(update, moved, *choice), Writer()
            selection.write(out)
            scale_bytes = SEGMENT_BYTES * len(selection.segments)
            if (
                not selection.pooled
                and scale_bytes > _CHEAP_SCALES * budget
                and selection._is_even()
            ):
                continue
            if len(out.finish()) + scale_bytes <= budget / 3:
                return selection
        everything = [name for name, tensor in update.items() if tensor.size]
        return cls(update, moved if len(update) < 2 * budget or not moved else everything, {}, True)

    def write(self, out: Writer) -> None:
        names, moved = [name for name, t in self.like.items() if t.size], set(self.moved)
        out.flag(self.pooled)
        out.flag(len(moved) < len(names))
        if len(moved) < len(names):
            out.flags(np.array([name in moved for name in names]))
        out.flag(bool(self.rows))
        for name in self.moved if self.rows else ():
            if self.like[name].ndim > 1:
                out.flag(name in self.rows)
            if name in self.rows:
                write_positions(out, self.rows[name], len(self.like[name]))

    @classmethod
    def read(cls, source: Reader, like: Tensors) -> Self:
        moved, pooled = [name for name, t in like.items() if t.size], source.flag()
        if source.flag():
            moved = [
                name for name, flag in zip(moved, source.flags(len(moved)), strict=True) if flag
            ]
        rows = {}
        for name in moved if source.flag() else ():
            if like[name].ndim > 1 and source.flag():
                rows[name] = read_positions(source, len(like[name]))
        return cls(like, moved, rows, pooled)

    def sizes(self) -> dict[str, int]:
        """The length of each strand."""
        sizes = self._sizes()
        return {_POOL: sum(sizes.values())} if self.pooled else sizes

    @cached_property
    def segments(self) -> list[Segment]:
        """Each strand in falling powers of two. The last is padded where that wastes little."""
        segments = []
        for strand, size in self.sizes().items():
            start = 0
            while left := size - start:
                length = min(1 << (left - 1).bit_length(), _LONGEST)
                if length - left > max(size // 32, 32):
                    length //= 2
                segments.append(Segment(strand, start, min(left, length), length))
                start += segments[-1].used
        return segments

    def gather(self) -> dict[str, Array]:
        """The strands of the update that this was made of."""
        strands = {n: self.like[n][self.rows.get(n, ...)].ravel() for n in self.moved}
        return {_POOL: np.concatenate([*strands.values()])} if self.pooled and strands else strands

    def scatter(self, strands: Tensors) -> dict[str, Array]:
        """The inverse of `gather`."""
        if self.pooled:
            ends = np.cumsum(list(self._sizes().values()), dtype=np.int64)
            strands = dict(zip(self.moved, np.split(strands[_POOL], ends), strict=False))
        update = {}
        for name, like in self.like.items():
            is_whole = name in strands and name not in self.rows
            update[name] = strands[name] if is_whole else np.zeros(like.shape, np.float32)
            if name in self.rows:
                update[name][self.rows[name]] = strands[name].reshape(-1, *like.shape[1:])
        return update

    def by_tensor(self, errors: list[float]) -> dict[str, float]:
        """Each tensor's part of the segments' `errors`, which a rotation spreads evenly."""
        sizes = self._sizes()
        if not self.pooled:
            own = dict.fromkeys(sizes, 0.0)
            for segment, error in zip(self.segments, errors, strict=True):
                own[segment.strand] += error
            return own
        segment_ends = np.cumsum([0, *(segment.used for segment in self.segments)])
        totals = np.interp(np.cumsum([0, *sizes.values()]), segment_ends, np.cumsum([0, *errors]))
        return dict(zip(sizes, np.diff(totals).tolist(), strict=True))

    def _is_even(self) -> bool:
        """Whether several weights of one variance have moved, and no vector, which needs more."""
        if len(self.moved) < 2 or not split_vectors(self.like)[1].keys().isdisjoint(self.moved):
            return False
        variances = [energy(self.like[name]) / size for name, size in self._sizes().items()]
        return max(variances) <= _ALIKE * min(variances)

    def _sizes(self) -> dict[str, int]:
        sizes = {name: self.like[name].size for name in self.moved}
        return sizes | {n: len(r) * sizes[n] // len(self.like[n]) for n, r in self.rows.items()}


def _moved_rows(matrix: Array) -> Array:
    is_moved = np.asarray(matrix[:, :: matrix.shape[1] // 7 | 1].any(axis=1))
    is_moved[~is_moved] = (matrix[~is_moved] != 0).any(axis=1)
    return np.flatnonzero(is_moved)


def _matrix(tensor: Array) -> Array:
    return tensor.reshape(len(tensor), -1)
