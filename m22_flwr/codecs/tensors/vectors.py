"""Biases and norm statistics: each has a step in proportion to its own spread.

They are few, and their scales lie orders of magnitude apart, so they cannot share the weights'
threshold. Running statistics get a finer step still, since no memory ever corrects them, and finer
again where their layer would magnify an error.
"""

import math
from collections.abc import Mapping
from statistics import median_low

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.arrays import read_integers, write_integers
from m22_flwr.bitstream.stream import Reader, Writer
from m22_flwr.codecs.tensors.inputs import wishes_of
from m22_flwr.codecs.tensors.roles import running_statistics

#: Precision is the log of spread over step, in sixteenths of a bit.
MOST_PRECISION = 16 * 18
_FINE = 16 * 9
_COARSEST = -16 * 3
_STATISTICS_EXTRA = 24
# Spreads travel in half octaves, and never fall far below the mean, which travels in steps.
_LEAST_SPREAD, _MOST_SPREAD = -2 * 120, 2 * 110
_MEAN_OVER_SPREAD = 64
_DEAD_ZONE = 0.08
# How many half octaves finer than its spread suggests a touchy statistic may travel.
_MOST_REFINEMENT = 2 * 7


def pack_vectors(vectors: Tensors, update: Tensors, room: int | None, finest: int = _FINE) -> bytes:
    """These vectors of `update`, as finely as fits `room` bytes. Empty means all zero."""
    if not any(vector.any() for vector in vectors.values()):
        return b""
    # A spread for each vector takes a byte or two. Where that is too dear, they share one.
    if room is None or room >= 2 * len(vectors):
        statistics = running_statistics(update)
        groups = {n: _Group(v.ravel(), statistic=n in statistics) for n, v in vectors.items()}
        _refine_touchy(groups, wishes_of(update).tolerances)
        if section := _fitted(list(groups.values()), False, room, finest):
            return section
    pool = np.concatenate([vector.ravel() for vector in vectors.values()])
    return _fitted([_Group(pool, centred=False)], True, room, finest)


def _refine_touchy(groups: Mapping[str, "_Group"], tolerances: Mapping[str, float]) -> None:
    """Let no statistic's error disturb its layer more than the median one's."""
    effects = {
        name: group.spread - round(2 * math.log2(tolerances[name]))
        for name, group in groups.items()
        if name in tolerances and group.spread is not None
    }
    usual = median_low(effects.values()) if effects else 0
    for name, effect in effects.items():
        groups[name].refinement = min(max(effect - usual, 0), _MOST_REFINEMENT)


def _fitted(groups: list["_Group"], pooled: bool, room: int | None, finest: int) -> bytes:
    if room is None:
        return _packed(groups, pooled, finest)
    count = sum(len(group.values) for group in groups)
    # A Gaussian costs about two bits more than its precision.
    precision, best = round(16 * (8 * room / count - 2)), b""
    fits, too_large = _COARSEST - 1, finest + 1
    while too_large - fits > 1 and len(best) < 0.95 * room:
        precision = min(max(precision, fits + 1), too_large - 1)
        section = _packed(groups, pooled, precision)
        if len(section) <= room:
            fits, best = precision, section
        else:
            too_large = precision
        precision += math.floor(16 * 8 * (room - len(section)) / count)
    return best


class _Group:
    def __init__(self, values: Array, *, statistic: bool = False, centred: bool = True) -> None:
        self.values = values.astype(np.float64)
        self.statistic = statistic
        self.refinement = 0
        # A pool has no mean to send: one vector's shift must not move the others.
        self.mean = float(self.values.sum()) / len(values) if centred else 0.0
        deviation = math.sqrt(np.square(self.values - self.mean).sum() / len(values))
        spread = max(deviation, abs(self.mean) / _MEAN_OVER_SPREAD)
        self.spread = max(round(2 * math.log2(spread)), _LEAST_SPREAD) if spread else None


def _step(spread: int, precision: int, statistic: bool) -> float:
    return float(2.0 ** (spread / 2 - (precision + statistic * _STATISTICS_EXTRA) / 16))


def _mean_unit(spread: int, step: float) -> float:
    """A mean moves every value, so its unit stays fine when the step grows coarse."""
    return min(step, float(2.0 ** (spread / 2)) / 2)


def _packed(groups: list[_Group], pooled: bool, precision: int) -> bytes:
    out = Writer()
    out.flag(pooled)
    out.integer(precision, 5)
    previous = [0, 0]
    codes: tuple[list[Array], list[Array]] = ([], [])
    for group in groups:
        out.flag(group.spread is not None)
        if group.spread is None:
            continue
        out.flag(group.statistic)
        # A lower spread gives a finer step. Past the finest precision, codes would overflow.
        refinement = min(group.refinement, (MOST_PRECISION - precision) // 8)
        spread = max(group.spread - refinement, _LEAST_SPREAD)
        out.integer(spread - previous[group.statistic], 2)
        previous[group.statistic] = spread
        step = _step(spread, precision, group.statistic)
        unit = _mean_unit(spread, step)
        mean = round(group.mean / unit)
        out.integer(mean, max(precision // 16, 0))
        scaled = (group.values - mean * unit) / step
        rounded = np.trunc(scaled + np.copysign(0.5 - _DEAD_ZONE, scaled))
        codes[group.statistic].append(rounded.astype(np.int64))
    for kind in filter(None, codes):
        write_integers(out, np.concatenate(kind))
    return out.finish()


def unpack_vectors(section: bytes, like: Tensors) -> dict[str, Array]:
    sizes = [tensor.size for tensor in like.values()]
    flat = np.zeros(sum(sizes), np.float32)
    if section:
        source = Reader(section)
        _read_into(source, [flat] if source.flag() else _split(flat, sizes))
        source.finish()
    return dict(zip(like, _split(flat, sizes), strict=True))


def _split(flat: Array, sizes: list[int]) -> list[Array]:
    return np.split(flat, np.cumsum(sizes, dtype=np.int64))[:-1]


def _read_into(source: Reader, groups: list[Array]) -> None:
    precision = source.integer(5, most=MOST_PRECISION)
    previous = [0, 0]
    coded: tuple[list[tuple[Array, float, float]], ...] = ([], [])
    for group in groups:
        if source.flag():
            statistic = source.flag()
            spread = previous[statistic] + source.integer(2, most=_MOST_SPREAD - _LEAST_SPREAD)
            previous[statistic] = spread = min(max(spread, _LEAST_SPREAD), _MOST_SPREAD)
            step = _step(spread, precision, statistic)
            mean = source.integer(max(precision // 16, 0), most=1 << 30)
            coded[statistic].append((group, mean * _mean_unit(spread, step), step))
    for kind in coded:
        sizes = [group.size for group, _, _ in kind]
        codes = _split(read_integers(source, sum(sizes)), sizes)
        for (group, offset, step), code in zip(kind, codes, strict=True):
            group[:] = offset + step * code
