"""Uniform thresholds with centroid levels, for Gaussian values of unit variance.

With entropy coding this is as good as a scalar quantizer gets. At a low rate nearly all values
fall into the cell around zero, which is the dead zone.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from m22_flwr.arrays import Array

MAX_BITS = 18.0
#: From this step up, about 1.1 bits, under one code in 1,000 exceeds 1. Clipping those saves as
#: much in bits as it adds in noise, and leaves no magnitudes to decode.
TERNARY_STEP = 2.25
_ENTROPY = math.log2(2 * math.pi * math.e) / 2


class Design(NamedTuple):
    """A code q = round(x / step) stands for a level in proportion to |q| − offset."""

    step: float
    offset: float


def design(bits: float) -> Design:
    """The quantizer whose codes have this entropy."""
    rates, steps, offsets, _ = _table()
    at = math.log(bits)
    return Design(math.exp(np.interp(at, rates, steps)), float(np.interp(at, rates, offsets)))


def noise_at(bits: float) -> float:
    """The energy of an unbiased decode's error, over that of its input, at this rate."""
    rates, _, _, noises = _table()
    return math.exp(np.interp(math.log(bits), rates, noises))


def bits_for(noise: float) -> float:
    """The inverse of `noise_at`."""
    rates, _, _, noises = _table()
    return math.exp(np.interp(-math.log(max(noise, 1e-30)), -noises, rates))


@cache
def _table() -> Array:
    """Rows of log(rate), log(step), offset and log(noise), by rising rate."""
    rows = [_exact(step) for step in np.geomspace(9, 0.4, 64)]
    for bits in np.arange(3.5, MAX_BITS + 0.25, 0.25):  # A fine quantizer's error is uniform.
        step = 2 ** (_ENTROPY - bits)
        rows.append((bits, step, 0.0, step**2 / 12))
    rates, steps, offsets, noises = np.array(rows).T
    return np.array([np.log(rates), np.log(steps), offsets, np.log(noises)])


def _exact(step: float) -> tuple[float, float, float, float]:
    codes = np.arange(1, math.ceil(6 / step) + 2)
    edges = (np.append(codes, codes[-1] + 1) - 0.5) * step
    shares = -np.diff([math.erfc(edge / math.sqrt(2)) for edge in edges])
    moments = -np.diff(np.exp(-(edges**2) / 2)) * math.sqrt(2 / math.pi)
    zero = 1 - shares.sum()
    bits = -zero * math.log2(zero) - shares @ np.log2(shares / 2)
    offsets = np.arange(64)[:, None] / 128
    noises = ((codes - offsets) ** 2 @ shares) / ((codes - offsets) @ moments) ** 2 - 1
    return float(bits), step, float(noises.argmin() / 128), float(noises.min())
