"""Fields and arrays of integers in a row of sections, each short enough to stay in the cache."""

import zlib
from collections.abc import Iterable

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.arrays import read_integers, write_integers
from m22_flwr.bitstream.stream import Reader, Writer, inflate, require
from m22_flwr.codecs.tensors.measures import sample
from m22_flwr.sketch.layer import narrowed
from m22_flwr.store.lazy import spans

#: An array is coded in runs of at most so many values. A section ends once it has as many.
RUN = 1 << 18
# Of wide integers, the low bits are as good as uniform, and travel plain. The high bits are left a
# median magnitude of at least this. Huffman codes then waste 0.05 bits, and are 3 times as quick.
_LEAST_MEDIAN = 2
_LEAST_WIDE_RUN, _MOST_WIDTH = 4096, 24


class StepWriter:
    """Fields go to `out`, which is a new writer after each full section."""

    def __init__(self) -> None:
        self.out, self._count = Writer(), 0
        self._sections: list[bytes] = []

    def run(self, values: Array) -> None:
        """At most `RUN` flat integers."""
        width = _plain_width(values) if len(values) >= _LEAST_WIDE_RUN else 0
        self.out.natural(width)
        if width:
            self._wide_run(values.astype(np.int32, copy=False), width)
        else:
            write_integers(self.out, narrowed(values))
        self._count += len(values)
        if self._count >= RUN:
            self._sections.append(self.out.finish())
            self.out, self._count = Writer(), 0

    def _wide_run(self, values: Array, width: int) -> None:
        """The low bits in planes, the high ones as bytes, and what a byte lacks of an outlier."""
        centred = values + (1 << width - 1)
        low, high = centred.astype(_low_dtype(width)), centred >> width
        for plane in range(width):
            self.out.flags(low & (1 << plane))
        clipped = high.clip(-128, 127).astype(np.int8)
        deflater = zlib.compressobj(wbits=-zlib.MAX_WBITS, memLevel=9, strategy=zlib.Z_HUFFMAN_ONLY)
        self.out.blob(deflater.compress(clipped.tobytes()) + deflater.flush())
        write_integers(self.out, high - clipped)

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
        width = self.source.natural(most=_MOST_WIDTH)
        values = self._wide_run(count, width) if width else read_integers(self.source, count)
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

    def _wide_run(self, count: int, width: int) -> Array:
        low = np.zeros(count, _low_dtype(width))
        for plane in range(width):
            low |= self.source.flags(count).view(np.uint8) * low.dtype.type(1 << plane)
        clipped = np.frombuffer(inflate(self.source.blob(), count), np.int8)
        require(len(clipped) == count, "a run is cut short")
        values = read_integers(self.source, count)
        values += clipped
        values <<= width
        values += low
        values -= 1 << width - 1
        return values

    def _next_section(self) -> None:
        self.source, self._count = Reader(next(self._sections, b"")), 0


def _plain_width(values: Array) -> int:
    median = int(np.median(np.abs(sample(values, 256).astype(np.int32))))
    return max((median // _LEAST_MEDIAN).bit_length() - 1, 0)


def _low_dtype(width: int) -> np.dtype[np.integer]:
    return np.min_scalar_type((1 << width) - 1) if width <= 16 else np.dtype(np.int32)
