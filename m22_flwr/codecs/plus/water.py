"""The encoder's model of cost: reverse water-filling over Gaussian values.

Every choice trades bits for error at one price, set by the water level θ. A value of variance
v = uθ costs ½·log2(u) bits and leaves an error of θ if u > 1, and otherwise costs nothing and
leaves all of v. `cost` is the two together, in bits. It is concave, which is why it pays to
gather energy into few values and to tell strong values from faint ones.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from m22_flwr.arrays import Array

_BITS_A_NAT = 1 / (2 * np.log(2))
#: Keeps logs and ratios finite. The largest value of an update is scaled to about 1.
TINY = 1e-30


def cost(ratio: Array) -> Array:
    bits: Array = _BITS_A_NAT * (np.minimum(ratio, 1) + np.log(np.maximum(ratio, 1)))
    return bits


@dataclass(frozen=True)
class Profile:
    """A population of variances, as a histogram by octaves."""

    variances: Array
    counts: Array

    @classmethod
    def of(cls, variances: Array, counts: Array | None = None) -> Self:
        variances = np.maximum(variances, TINY, dtype=np.float64)
        counts = np.ones(len(variances)) if counts is None else counts
        octaves = np.frexp(variances)[1]
        octaves -= octaves.min()
        totals = np.bincount(octaves, counts)
        used = totals > 0
        return cls(np.bincount(octaves, counts * variances)[used] / totals[used], totals[used])

    @classmethod
    def across(cls, first: Array, second: Array) -> Self:
        """The relative variances of a plane whose two axes have these variances."""
        one, other = cls.of(first), cls.of(second)
        variances = np.outer(one.variances, other.variances).ravel()
        counts = np.outer(one.counts, other.counts).ravel()
        return cls.of(variances * (counts.sum() / (variances @ counts)), counts)

    def cost(self, ratios: Array) -> Array:
        """The cost of the whole population, multiplied by each of `ratios` in turn."""
        bits: Array = cost(ratios[..., None] * self.variances) @ self.counts
        return bits

    def slope(self, ratios: Array) -> Array:
        """The derivative of `cost`."""
        slopes: Array = np.minimum(self.variances, 1 / (ratios[..., None] + TINY)) @ self.counts
        return _BITS_A_NAT * slopes


def water_level(variances: Array, counts: Array, bits: float) -> float:
    """The θ at which values of these variances take `bits` in all."""
    order = np.argsort(-variances)
    logs, counts = np.log2(np.maximum(variances[order], TINY)), counts[order]
    # With the first k above water, log θ is this; the true k is the one that gives the highest.
    return float(2 ** np.max((np.cumsum(counts * logs) - 2 * bits) / np.cumsum(counts)))
