"""Rotated segments into a body, and a body back into segments."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.container import Body
from m22_flwr.bitstream.noise import SEED_BITS, random_bytes
from m22_flwr.bitstream.stream import Reader, Writer, require
from m22_flwr.codecs.payload import MeasuredBody
from m22_flwr.codecs.tensors.extremes import is_finite
from m22_flwr.codecs.tensors.inputs import Wishes, peak
from m22_flwr.codecs.tensors.measures import dot, energy
from m22_flwr.codecs.unbiased import quantizer
from m22_flwr.codecs.unbiased.rates import CLASS_BITS, classify
from m22_flwr.codecs.unbiased.rotation import rotate, unrotate
from m22_flwr.codecs.unbiased.runs import group_into_runs, pack_run, unpack_run
from m22_flwr.codecs.unbiased.segments import Segment, Selection
from m22_flwr.store.lazy import Read, Stream
from m22_flwr.threads import parallel_map

_OFFSET_BITS, _OFFSET_UNIT, _PRECISION_BITS = 6, 128, 5
_MOST_EXPONENT = 160
_LEAST_DEVIATION = 1e-36
# A segment gets a second pass if one value holds more than this share of its energy.
_MOST_PEAK_SHARE = 1 / 64
_SHORT = 64  # In a shorter one, some value always does.
# A finer step's error would drown in the rounding of sums in single precision.
_FINE_STEP = 0.2
# Up to so many rotated values are kept for another try at the budget. More are rotated again.
_MOST_KEPT = 1 << 22


@dataclass(frozen=True)
class Rotated:
    """A segment and its rotation. The `values` have unit variance; a `deviation` of 0 has none."""

    values: Callable[[], Array]
    deviation: float
    passes: int


@dataclass(frozen=True, kw_only=True)
class QuantizedBody(MeasuredBody):
    """A body with the `codes` of each run, if they were kept. It needs no entropy decoding."""

    codes: Sequence[Array]


def rotate_segments(
    strands: Mapping[str, Read], segments: Sequence[Segment], seed: int
) -> list[Rotated]:
    """Measure each segment. It is rotated when its values are asked for."""
    kept: dict[int, Array] = {}
    keeps = _total(segments) <= _MOST_KEPT

    def values_of(index: int, deviation: float, passes: int) -> Array:
        if index in kept:
            return kept[index]
        out = np.empty(segments[index].length, np.float32)
        rotate(segments[index].of(strands), out, 1 / deviation, seed, str(index), passes)
        return kept.setdefault(index, out) if keeps else out

    found = []
    for index, segment in enumerate(segments):
        values = segment.of(strands)
        total = energy(values)
        deviation = math.sqrt(total / segment.length)
        if deviation < _LEAST_DEVIATION:
            deviation = 0.0
        passes = 1 + (segment.length < _SHORT or peak(values) ** 2 > _MOST_PEAK_SHARE * total)
        found.append(Rotated(partial(values_of, index, deviation, passes), deviation, passes))
    return found


def write_body(
    selection: Selection, rotated: Sequence[Rotated], rates: Array, seed: int, wishes: Wishes
) -> QuantizedBody:
    """The body at these `rates`, one for each segment that is not zero."""
    segments = selection.segments
    live = [index for index, each in enumerate(rotated) if each.deviation]
    found, class_rates = classify(rates, np.array([segments[index].length for index in live]))
    classes = dict(zip(live, found.tolist(), strict=True))
    designs = {number: quantizer.design(rate) for number, rate in class_rates.items()}
    scales, errors = {}, [0.0] * len(segments)

    def write_run(run: list[int]) -> tuple[bytes, Array | None]:
        pieces = []
        for index in run:
            piece, scale, noise = _quantize(rotated[index].values(), designs[classes[index]])
            pieces.append(piece)
            scales[index] = scale * rotated[index].deviation, noise
        codes = np.concatenate(pieces)
        packed = pack_run(codes)
        return packed, codes if wishes.is_previewed else None

    written = parallel_map(write_run, group_into_runs(classes, segments), _total(segments))
    runs = [run for run, _ in written]
    out = Writer()
    out.bits(seed, SEED_BITS)
    selection.write(out)
    for index, each in enumerate(rotated):
        out.flag(index in classes)
        if index in classes:
            out.flag(each.passes == 2)
            out.bits(classes[index], CLASS_BITS)
    precisions = {number: 5 + math.ceil(rate) for number, rate in class_rates.items()}
    for number, design in designs.items():
        out.bits(round(design.offset * _OFFSET_UNIT), _OFFSET_BITS)
        out.bits(precisions[number], _PRECISION_BITS)
    dither, exponent = random_bytes(seed, "scales", len(segments)), 0
    for index in live:
        scale, noise = scales[index]
        chance = (dither[index] + 0.5) / 256
        exponent = _write_scale(out, scale, precisions[classes[index]], exponent, chance)
        errors[index] = noise * segments[index].used * rotated[index].deviation ** 2
    for run in runs[:-1]:
        out.natural(len(run), 7)
    return QuantizedBody(
        side=out.finish(),
        values=b"".join(runs),
        errors=selection.by_tensor(errors),
        codes=[codes for _, codes in written if codes is not None],
    )


def read_body(body: Body, like: Tensors) -> Stream:
    """The update in a body of `write_body`. A segment is decoded when it is read."""
    decoder = _Decoder(body, like)
    return decoder.selection.scatter(
        {s: partial(decoder.read, s) for s in decoder.selection.sizes()}
    )


class _Decoder:
    """Holds the codes of one run in each class. So segments that are read in order share them."""

    def __init__(self, body: Body, like: Tensors) -> None:
        self._body, source = body, Reader(body.side)
        self._seed, self.selection = source.bits(SEED_BITS), Selection.read(source, like)
        self._segments = self.selection.segments
        self._passes: dict[int, int] = {}
        self._classes: dict[int, int] = {}
        self._offsets: dict[int, float] = {}
        self._scales: dict[int, float] = {}
        self._read_classes(source)
        self._runs = group_into_runs(self._classes, self._segments)
        lengths = [source.natural(7, most=len(body.values)) for _ in self._runs[:-1]]
        source.finish()
        is_sound = sum(lengths) <= len(body.values) and (self._runs or not body.values)
        require(bool(is_sound), "its runs do not fit it")
        self._ends = [0, *accumulate(lengths), len(body.values)]

        #: For each segment that is not zero: its run, and the place of its codes in that run.
        self._places: dict[int, tuple[int, int]] = {}
        for number, run in enumerate(self._runs):
            starts = accumulate((self._segments[index].length for index in run), initial=0)
            self._places |= {index: (number, at) for index, at in zip(run, starts, strict=False)}
        self._of_strand: dict[str, list[int]] = defaultdict(list)
        for index, segment in enumerate(self._segments):
            self._of_strand[segment.strand].append(index)
        self._held: dict[int, tuple[int, Array]] = {}
        self._last: tuple[int, Array] | None = None

    def read(self, strand: str, start: int, stop: int) -> Array:
        """A range of a strand."""
        indices, pieces = self._of_strand[strand], []
        place = bisect_right(indices, start, key=lambda index: self._segments[index].start) - 1
        while start < stop:
            index = indices[place]
            if self._last is None or self._last[0] != index:
                self._last = index, self._values(index)
            pieces.append(self._last[1][start - self._segments[index].start :][: stop - start])
            start, place = start + len(pieces[-1]), place + 1
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def _read_classes(self, source: Reader) -> None:
        for index in range(len(self._segments)):
            if source.flag():
                self._passes[index] = 1 + source.flag()
                self._classes[index] = source.bits(CLASS_BITS)
        precisions, exponent = {}, 0
        for number in sorted(set(self._classes.values())):
            self._offsets[number] = source.bits(_OFFSET_BITS) / _OFFSET_UNIT
            precisions[number] = source.bits(_PRECISION_BITS)
        for index, number in self._classes.items():
            exponent += source.integer(1, most=2 * _MOST_EXPONENT)
            require(abs(exponent) <= _MOST_EXPONENT, "a scale is out of range")
            mantissa = source.bits(precisions[number]) / 2 ** precisions[number]
            self._scales[index] = math.ldexp(1 + mantissa, exponent)

    def _values(self, index: int) -> Array:
        segment = self._segments[index]
        if index not in self._classes:
            return np.zeros(segment.used, np.float32)
        (run, at), number = self._places[index], self._classes[index]
        if number not in self._held or self._held[number][0] != run:
            self._held[number] = run, self._codes(run)
        levels = self._held[number][1][at : at + segment.length].astype(np.float32)
        if offset := self._offsets[number]:
            levels -= levels.clip(-offset, offset)  # A code is 0, or at least 1 in size.
        values = np.empty(segment.used, np.float32)
        unrotate(levels, values, self._scales[index], self._seed, str(index), self._passes[index])
        require(is_finite(values), "a segment is not finite")
        return values

    def _codes(self, run: int) -> Array:
        if isinstance(self._body, QuantizedBody) and self._body.codes:
            return self._body.codes[run]
        count = sum(self._segments[index].length for index in self._runs[run])
        return unpack_run(self._body.values[self._ends[run] : self._ends[run + 1]], count)


def _quantize(values: Array, design: quantizer.Design) -> tuple[Array, float, float]:
    """The codes q, the unbiased scale ‖x‖² / ⟨x, q⟩, and its noise."""
    total = float(len(values))
    levels = values * np.float32(1 / design.step)
    np.rint(levels, out=levels)
    if design.step >= quantizer.TERNARY_STEP:
        levels.clip(-1, 1, out=levels)
    if not (largest := peak(levels)):  # No scale makes nothing unbiased.
        place = np.abs(values).argmax()
        levels[place] = math.copysign(1, values[place])
    codes = levels.astype(np.min_scalar_type(-int(largest) - 1))
    offset = round(design.offset * _OFFSET_UNIT) / _OFFSET_UNIT
    levels -= levels.clip(-offset, offset)
    if design.step < _FINE_STEP:
        values, levels = values.astype(np.float64), levels.astype(np.float64)
        total = energy(values)
    scale = total / dot(values, levels)
    return codes, scale, max(scale**2 * energy(levels) / total - 1, 0)


def _write_scale(out: Writer, scale: float, precision: int, previous: int, chance: float) -> int:
    """Round at random, so that the scale stays unbiased. Returns its exponent."""
    fraction, exponent = math.frexp(scale)
    steps = math.floor(fraction * 2 ** (precision + 1) + chance)
    if steps >> precision > 1:
        steps, exponent = steps // 2, exponent + 1
    out.integer(exponent - 1 - previous, 1)
    out.bits(steps - (1 << precision), precision)
    return exponent - 1


def _total(segments: Sequence[Segment]) -> int:
    return sum(segment.length for segment in segments)
