"""Which values travel, and the segments into which they are cut."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.arrays import read_positions, write_positions
from m22_flwr.bitstream.layout import like_of
from m22_flwr.bitstream.stream import Reader, Writer
from m22_flwr.codecs.tensors.measures import energy
from m22_flwr.codecs.tensors.roles import split_vectors
from m22_flwr.store.lazy import BLOCK, Lazy, Read, Stream, Tensor, blocks, reader, rows_in, spans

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

    def of(self, strands: Mapping[str, Read]) -> Array:
        return strands[self.strand](self.start, self.start + self.used)


@dataclass(frozen=True)
class Selection:
    """The tensors that moved, and of some only the `rows` that did. The rest gets no noise.

    Each gives one flat *strand*. They are `pooled` into one where the budget cannot pay a scale
    for each, or where they are small and so alike that a scale for each would gain nothing.
    """

    like: Stream
    moved: list[str]
    rows: dict[str, Array]
    pooled: bool

    @classmethod
    def of(cls, update: Stream, budget: int) -> Self:
        """The finest selection that leaves most of the budget for the values."""
        moved, rows = [], {}
        for name, tensor in update.items():
            if tensor.ndim > 1 and tensor.size:
                rows[name] = _moved_rows(tensor)
                is_moved = len(rows[name]) > 0
                if len(rows[name]) in (0, len(tensor)):
                    del rows[name]
            else:
                is_moved = any(block[0] or block.any() for block in blocks(tensor))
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
    def read(cls, source: Reader, like: Stream) -> Self:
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

    def gather(self) -> dict[str, Read]:
        """The strands of the update that this was made of."""
        strands = {name: reader(self.like[name]) for name in self.moved}
        for name, rows in self.rows.items():
            strands[name] = partial(_from_rows, strands[name], rows, _row_length(self.like[name]))
        if not (self.pooled and strands):
            return strands
        pieces = [strands[name](0, size) for name, size in self._sizes().items()]
        return {_POOL: reader(np.concatenate(pieces))}

    def scatter(self, strands: Mapping[str, Read]) -> dict[str, Tensor]:
        """The inverse of `gather`."""
        update: dict[str, Tensor] = {n: like_of(t, np.dtype("f4")) for n, t in self.like.items()}
        offset = 0
        for name, size in self._sizes().items():
            read = partial(_shifted, strands[_POOL], offset) if self.pooled else strands[name]
            if name in self.rows:
                read = partial(_into_rows, read, self.rows[name], _row_length(self.like[name]))
            update[name] = Lazy(like_of(update[name]), partial(_same, read))
            offset += size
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


def moved_values(update: Tensor) -> int:
    """How many values of an update are coded: those of the rows that moved."""
    if update.ndim < 2 or not update.size:
        return update.size
    return len(_moved_rows(update)) * _row_length(update)


def _moved_rows(tensor: Tensor) -> Array:
    read, length = reader(tensor), _row_length(tensor)
    is_moved = []
    for start, stop in spans(tensor.size, max(BLOCK // length, 1) * length):
        matrix = read(start, stop).reshape(-1, length)
        firsts = matrix[:, 0] != 0  # A row that moves does so in its first value.
        is_moved.append(firsts if firsts.all() else (matrix != 0).any(axis=1))
    return np.flatnonzero(np.concatenate(is_moved))


def _row_length(tensor: Tensor) -> int:
    return int(tensor.size // len(tensor))


def _from_rows(read: Read, rows: Array, length: int, start: int, stop: int) -> Array:
    """A range of the strand that these `rows` of a tensor make."""
    wanted = rows[start // length : -(-stop // length)]
    # Rows that follow each other are read at once.
    breaks = np.flatnonzero(np.diff(wanted) > 1)
    starts = wanted[np.append(0, breaks + 1)] * length
    stops = (wanted[np.append(breaks, -1)] + 1) * length
    starts[0] += start % length
    stops[-1] -= -stop % length
    return np.concatenate(list(map(read, starts.tolist(), stops.tolist())))


def _into_rows(read: Read, rows: Array, length: int, start: int, stop: int) -> Array:
    """A range of the tensor whose `rows` are in a strand, and whose other rows are zero."""
    touched, counts = rows_in(start, stop, length)
    first, last = rows.searchsorted([touched.start, touched.stop]).tolist()
    is_moved = np.zeros(len(counts), bool)
    is_moved[rows[first:last] - touched.start] = True
    values = np.zeros(stop - start, np.float32)
    if count := int(counts[is_moved].sum()):
        at = first * length + (start % length if is_moved[0] else 0)
        values[is_moved.repeat(counts)] = read(at, at + count)
    return values


def _shifted(read: Read, offset: int, start: int, stop: int) -> Array:
    return read(offset + start, offset + stop)


def _same(read: Read) -> Read:
    return read
