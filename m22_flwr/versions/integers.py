"""Fields and arrays of integers in a row of sections, each short enough to stay in the cache."""

from collections.abc import Iterable

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.arrays import read_integers, write_integers
from m22_flwr.bitstream.stream import Reader, Writer, require
from m22_flwr.codecs.tensors.measures import sample
from m22_flwr.sketch.layer import narrowed
from m22_flwr.store.lazy import spans

#: An array is coded in runs of at most so many values. A section ends once it has as many.
RUN = 1 << 18
# From this median magnitude on, the lowest byte is as good as uniform, and travels plain.
_PLAIN_BYTE = 88


class StepWriter:
    """Fields go to `out`, which is a new writer after each full section."""

    def __init__(self) -> None:
        self.out, self._count = Writer(), 0
        self._sections: list[bytes] = []

    def run(self, values: Array) -> None:
        """At most `RUN` flat integers."""
        while np.median(np.abs(sample(values, 256).astype(np.int32))) >= _PLAIN_BYTE:
            self.out.flag(True)
            self.out.flags(np.unpackbits(values.astype(np.uint8)))
            values = (values.astype(np.int32, copy=False) + 128) >> 8
        self.out.flag(False)
        write_integers(self.out, narrowed(values))
        self._count += len(values)
        if self._count >= RUN:
            self._sections.append(self.out.finish())
            self.out, self._count = Writer(), 0

    def array(self, values: Array) -> None:
        flat = values.ravel()
        for start, stop in spans(len(flat), RUN):
            self.run(flat[start:stop])

    def finish(self) -> list[bytes]:
        return [*self._sections, self.out.finish()]


class StepReader:
    """The inverse. Fields come from `source`."""

    def __init__(self, sections: Iterable[bytes]) -> None:
        self._sections = iter(sections)
        self._next_section()

    def run(self, count: int) -> Array:
        low_bytes: list[Array] = []
        while self.source.flag():
            require(len(low_bytes) < 4, "an integer is too wide")
            low_bytes.append(np.packbits(self.source.flags(8 * count)).view(np.int8))
        values = read_integers(self.source, count)
        for low in reversed(low_bytes):
            values <<= 8
            values += low
        self._count += count
        if self._count >= RUN:
            self.source.finish()
            self._next_section()
        return values

    def array(self, shape: tuple[int, ...]) -> Array:
        runs = [narrowed(self.run(b - a)) for a, b in spans(int(np.prod(shape)), RUN)]
        return np.concatenate([np.zeros(0, np.int8), *runs]).reshape(shape)

    def finish(self) -> None:
        self.source.finish()
        require(next(self._sections, None) is None, "it has a section too many")

    def _next_section(self) -> None:
        self.source, self._count = Reader(next(self._sections, b"")), 0
