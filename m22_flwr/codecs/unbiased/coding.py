"""Rotated segments into a body, and a body back into segments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.arrays import read_nonzero, write_nonzero
from m22_flwr.bitstream.noise import SEED_BITS, random_bytes
from m22_flwr.bitstream.stream import Reader, Writer, require
from m22_flwr.codecs.payload import MeasuredBody
from m22_flwr.codecs.tensors.inputs import peak
from m22_flwr.codecs.tensors.measures import dot, energy
from m22_flwr.codecs.unbiased import quantizer
from m22_flwr.codecs.unbiased.rates import CLASS_BITS, classify
from m22_flwr.codecs.unbiased.rotation import rotate, unrotate
from m22_flwr.codecs.unbiased.segments import Segment, Selection
from m22_flwr.threads import parallel_map

_OFFSET_BITS, _OFFSET_UNIT, _PRECISION_BITS = 6, 128, 5
_MOST_EXPONENT = 160
_LEAST_DEVIATION = 1e-36
# A segment gets a second pass if one value holds more than this share of its energy.
_MOST_PEAK_SHARE = 1 / 64
_SHORT = 64  # In a shorter one, some value always does.
# A finer step's error would drown in the rounding of sums in single precision.
_FINE_STEP = 0.2
# A run of codes under one table ends after this many, so that runs can be coded side by side.
_LONGEST_RUN = 1 << 20


@dataclass(frozen=True)
class Rotated:
    """A segment after its rotation. `values` have unit variance; a `deviation` of 0 means none."""

    values: Array
    deviation: float
    passes: int


def rotate_segments(strands: Tensors, segments: Sequence[Segment], seed: int) -> list[Rotated]:
    # One large array is quicker to come by than many small ones.
    room, ends = np.empty(_total(segments), np.float32), [*accumulate(s.length for s in segments)]

    def one(index: int) -> Rotated:
        values, length = segments[index].of(strands), segments[index].length
        total = energy(values)
        deviation = math.sqrt(total / length)
        if deviation < _LEAST_DEVIATION:
            return Rotated(values, 0.0, 0)
        passes = 1 + (length < _SHORT or peak(values) ** 2 > _MOST_PEAK_SHARE * total)
        out = room[ends[index] - length : ends[index]]
        rotate(values, out, 1 / deviation, seed, str(index), passes)
        return Rotated(out, deviation, passes)

    return parallel_map(one, range(len(segments)), _total(segments))


def write_body(
    selection: Selection, rotated: Sequence[Rotated], rates: Array, seed: int
) -> MeasuredBody:
    """The body at these `rates`, one for each segment that is not zero."""
    segments = selection.segments
    live = [index for index, each in enumerate(rotated) if each.deviation]
    found, class_rates = classify(rates, np.array([segments[index].length for index in live]))
    classes = dict(zip(live, found.tolist(), strict=True))
    designs = {number: quantizer.design(rate) for number, rate in class_rates.items()}
    scales, errors = {}, [0.0] * len(segments)

    def write_run(run: list[int]) -> bytes:
        out, positions, codes, count = Writer(), [], [], 0
        for index in run:
            places, code, scale, noise = _quantize(rotated[index].values, designs[classes[index]])
            positions.append(places + count)
            codes.append(code)
            scales[index] = scale * rotated[index].deviation, noise
            count += segments[index].length
        write_nonzero(out, count, np.concatenate(positions), np.concatenate(codes))
        return out.finish()

    runs = parallel_map(write_run, _runs(classes, segments), _total(segments))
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
    measured = selection.by_tensor(errors)
    return MeasuredBody(side=out.finish(), values=b"".join(runs), errors=measured)


def read_body(side: bytes, values: bytes, like: Tensors) -> dict[str, Array]:
    """The update in a body of `write_body`."""
    source = Reader(side)
    seed, selection = source.bits(SEED_BITS), Selection.read(source, like)
    segments, passes, classes = selection.segments, {}, {}
    for index in range(len(segments)):
        if source.flag():
            passes[index], classes[index] = 1 + source.flag(), source.bits(CLASS_BITS)
    offsets, precisions = {}, {}
    for number in sorted(set(classes.values())):
        offsets[number] = source.bits(_OFFSET_BITS) / _OFFSET_UNIT
        precisions[number] = source.bits(_PRECISION_BITS)
    scales, exponent = {}, 0
    for index, number in classes.items():
        exponent += source.integer(1, most=2 * _MOST_EXPONENT)
        require(abs(exponent) <= _MOST_EXPONENT, "a scale is out of range")
        mantissa = source.bits(precisions[number]) / 2 ** precisions[number]
        scales[index] = math.ldexp(1 + mantissa, exponent)
    runs = _runs(classes, segments)
    ends = np.cumsum([0, *(source.natural(7, most=len(values)) for _ in runs[:-1])]).tolist()
    source.finish()
    require(ends[-1] <= len(values) and bool(runs or not values), "its runs do not fit it")
    ends.append(len(values))
    strands = {name: np.zeros(size, np.float32) for name, size in selection.sizes().items()}

    def read_run(place: int) -> None:
        run, source = runs[place], Reader(values[ends[place] : ends[place + 1]])
        starts = [0, *accumulate(segments[index].length for index in run)]
        positions, magnitudes, signs = read_nonzero(source, starts[-1])
        source.finish()
        cuts = positions.searchsorted(starts).tolist()
        # A segment at a time, so that its values stay in the cache.
        for index, start, first, last in zip(run, starts, cuts, cuts[1:], strict=False):
            nonzero = magnitudes[first:last].astype(np.float32)
            nonzero -= offsets[classes[index]]
            nonzero *= signs[first:last]
            segment = segments[index]
            levels = np.zeros(segment.length, np.float32)
            levels[positions[first:last] - start] = nonzero
            unrotate(levels, segment.of(strands), scales[index], seed, str(index), passes[index])

    with np.errstate(all="ignore"):
        parallel_map(read_run, range(len(runs)), _total(segments))
    return selection.scatter(strands)


def _quantize(values: Array, design: quantizer.Design) -> tuple[Array, Array, float, float]:
    """The places and codes q that are not zero, the unbiased scale ‖x‖² / ⟨x, q⟩, and its noise."""
    sizes = np.abs(values)
    places = (sizes > design.step / 2).nonzero()[0]
    if not len(places):  # No scale makes nothing unbiased.
        places = sizes.argmax(axis=0, keepdims=True)
    kept, total = sizes.take(places), float(len(values))
    most = 1 if design.step >= quantizer.TERNARY_STEP else math.inf
    levels = np.rint(kept * np.float32(1 / design.step)).clip(1, most)
    codes = np.copysign(levels, values.take(places)).astype(np.int32)
    levels -= round(design.offset * _OFFSET_UNIT) / _OFFSET_UNIT
    if design.step < _FINE_STEP:
        kept, levels = kept.astype(np.float64), levels.astype(np.float64)
        total = energy(values.astype(np.float64))
    scale = total / dot(kept, levels)
    return places, codes, scale, max(scale**2 * energy(levels) / total - 1, 0)


def _write_scale(out: Writer, scale: float, precision: int, previous: int, chance: float) -> int:
    """Round at random, so that the scale stays unbiased. Returns its exponent."""
    fraction, exponent = math.frexp(scale)
    steps = math.floor(fraction * 2 ** (precision + 1) + chance)
    if steps >> precision > 1:
        steps, exponent = steps // 2, exponent + 1
    out.integer(exponent - 1 - previous, 1)
    out.bits(steps - (1 << precision), precision)
    return exponent - 1


def _runs(classes: dict[int, int], segments: Sequence[Segment]) -> list[list[int]]:
    """The segments by class, in runs that each have a probability table and a stream."""
    runs: list[list[int]] = []
    length = 0
    for index in sorted(classes, key=classes.__getitem__):
        if not runs or classes[runs[-1][0]] != classes[index] or length >= _LONGEST_RUN:
            runs.append([])
            length = 0
        runs[-1].append(index)
        length += segments[index].length
    return runs


def _total(segments: Sequence[Segment]) -> int:
    return sum(segment.length for segment in segments)
