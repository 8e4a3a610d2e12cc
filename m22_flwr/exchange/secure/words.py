"""An update into integers, and the sum of all nodes' integers into their mean model.

    fine values   a word each: biases, statistics and integers, in fixed point
    witnesses     a word for each coarse tensor: the sum of its values. Zero means that it is frozen
    checksums     a word each: a random combination of the coarse integers, which shows a wrap
    zeros         at least one word. A node whose update does not fit sends noise in all places
    coarse values a few bits each: the weights, sketched, divided by their steps, and rotated

All is linear but for rounding, so the sum of the integers tells only of the sum of the updates.
"""

import math
from dataclasses import dataclass

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import is_float
from m22_flwr.bitstream.noise import random_bytes
from m22_flwr.codecs.tensors.measures import difference, energy
from m22_flwr.exchange.secure.packing import Section, signed
from m22_flwr.exchange.secure.rotation import rotated, rotated_length, unrotated
from m22_flwr.planner.secure import MOST_SPREAD, Fault, SecurePlan
from m22_flwr.sketch.count import Buckets

#: Flower's quantizer gives signed 32-bit integers, and needs room for the end of its range.
WORD_BITS = 30
# Each shows a single wrap for certain, and misses several with a chance of at most 2^-9.
_CHECKSUMS = 4
# A witness counts in these parts of a step, so that a tensor that moves hardly ever gives zero.
_WITNESS_UNITS = 1024
# Fewer values may lie close together by chance, though they have wrapped many times.
_LEAST_JUDGED = 256


@dataclass(frozen=True)
class Mean:
    """What a sum stands for, and what the planner learns from it."""

    model: Tensors
    #: Of each tensor that has moved: a coarse one's root mean square, a fine one's peak.
    sizes: dict[str, float]
    #: Of the coarse values that have moved, in steps.
    mean_square: float
    #: The count sketch of each coarse tensor's mean update, if that has moved.
    sums: dict[str, Array]


class Words:
    """Both directions of one plan. `model` is what the node received, or what the server sent."""

    def __init__(self, plan: SecurePlan, model: Tensors) -> None:
        self.plan, self._model = plan, model
        self._fine = {name: t.size for name, t in model.items() if name not in plan.ratios}
        key, ratios = plan.sketch_key, plan.ratios
        self.buckets = {n: Buckets(n, model[n].shape, ratio, key) for n, ratio in ratios.items()}
        self._coarse = {name: math.prod(each.sums_shape) for name, each in self.buckets.items()}
        used = sum(self._fine.values()) + len(self._coarse) + _CHECKSUMS
        self._zeros = 8 - used % 8
        self.sections = (
            Section(used + self._zeros, WORD_BITS),
            Section(rotated_length(sum(self._coarse.values())), plan.bits),
        )

    def encode(self, trained: Tensors, weight: float, rng: np.random.Generator) -> Array:
        """This node's integers. Their count depends on the plan alone, and no value is an error."""
        with np.errstate(all="ignore"):
            parts = {name: self._in_steps(name, trained[name], weight) for name in self._model}
            fine = np.concatenate([np.zeros(0), *(parts[name] for name in self._fine)])
            shorts = [parts[name] for name in self._coarse]
            coarse = rotated(np.concatenate(shorts), self.plan.key) if shorts else np.zeros(0)
        # Below this limit, the sum over all nodes fits into a word.
        limit = 2 ** (WORD_BITS - 1) / self.plan.nodes - 1
        if not all(np.abs(values).max(initial=0) < limit for values in (fine, coarse)):
            length = sum(section.length for section in self.sections)
            return np.random.default_rng().integers(2**WORD_BITS, size=length)
        coarse = _rounded(coarse, rng)
        witnesses = [round(_WITNESS_UNITS * short.sum(dtype=np.float64)) for short in shorts]
        checks = np.array([*witnesses, *self._checksums(coarse), *[0] * self._zeros], np.int64)
        words: Array = np.concatenate([_rounded(fine, rng), checks, coarse]) % 2**WORD_BITS
        return words

    def decode(self, total: Array, weight: float) -> Mean | Fault:
        """From the sum of the integers of nodes that have this `weight` together."""
        counts = [sum(self._fine.values()), len(self._coarse), _CHECKSUMS, self._zeros]
        *words, coarse = np.split(total, np.cumsum(counts))
        fine, witnesses, checksums, zeros = (signed(each, WORD_BITS) for each in words)
        coarse = signed(coarse, self.plan.bits)
        if zeros.any():
            return Fault.OUT_OF_RANGE
        has_wrapped = signed(checksums - self._checksums(coarse), WORD_BITS).any()
        if has_wrapped and not _spread(coarse, self.plan.bits) <= MOST_SPREAD:
            return Fault.WRAPPED

        model, sizes, gain = dict(self._model), {}, self.plan.weight / weight
        for name, values in _split(fine, self._fine).items():
            update = (values * self.plan.steps[name] * gain).reshape(model[name].shape)
            model[name] = self._updated(name, update)
            sizes[name] = float(np.abs(update).max(initial=0))
        shorts = _split(unrotated(coarse, self.plan.key), self._coarse) if self._coarse else {}
        moved = {n: s for (n, s), witness in zip(shorts.items(), witnesses, strict=True) if witness}
        sums = {}
        for name, short in moved.items():
            buckets, step = self.buckets[name], np.float32(self.plan.steps[name] * gain)
            sums[name] = short.reshape(buckets.sums_shape) * step
            model[name] = self._updated(name, np.asarray(buckets.expand(sums[name])))
            if size := math.sqrt(energy(sums[name]) / short.size):
                sizes[name] = size
        count = sum(short.size for short in moved.values())
        mean_square = sum(map(energy, moved.values())) / count if count else math.inf
        return Mean(model, sizes, mean_square, sums)

    def _in_steps(self, name: str, trained: Array, weight: float) -> Array:
        """This node's share of a tensor's mean update: flat, and sketched if it is coarse."""
        received, factor = self._model[name], weight / self.plan.weight / self.plan.steps[name]
        if name in self.plan.whole:
            update = trained
        elif is_float(received.dtype) or is_float(trained.dtype):
            # An infinity that stays, as in a mask, is no update.
            update = np.where(trained == received, 0, difference(trained, received))
        else:
            update = trained.astype(np.int64) - received.astype(np.int64)
        if name in self._fine:
            return np.ravel(update).astype(np.float64) * factor
        return self.buckets[name].sketch(update).ravel() * np.float32(factor)

    def _updated(self, name: str, update: Array) -> Array:
        sent = self._model[name]
        if name in self.plan.whole:
            return update.astype(sent.dtype)
        if is_float(sent.dtype):
            return np.asarray(sent + update, sent.dtype)
        return np.asarray(sent.astype(np.int64) + np.rint(update).astype(np.int64)).astype(
            sent.dtype
        )

    def _checksums(self, coarse: Array) -> list[int]:
        """Modulo 2^32. A wrap changes each by a multiple of 2^bits, and odd factors keep that."""
        values, found = coarse.astype(np.uint32), []
        for index in range(_CHECKSUMS):
            data = random_bytes(self.plan.key, f"checksum:{index}", values.nbytes)
            factors = np.frombuffer(data, "<u4") | 1
            found.append(int(np.sum(factors * values, dtype=np.uint32)))
        return found


def _spread(values: Array, bits: int) -> float:
    """The deviation that Gaussian `values` had before they wrapped, as a share of their range."""
    if len(values) < _LEAST_JUDGED:
        return math.inf
    coherence = float(np.cos(values * (2 * math.pi / 2**bits)).mean())
    return math.sqrt(-2 * math.log(coherence)) / (2 * math.pi) if coherence > 0 else math.inf


def _rounded(values: Array, rng: np.random.Generator) -> Array:
    """Up or down at random, so that the mean is right."""
    integers: Array = np.floor(values + rng.random(len(values))).astype(np.int64)
    return integers


def _split(values: Array, sizes: dict[str, int]) -> dict[str, Array]:
    ends = np.cumsum(list(sizes.values()), dtype=np.int64)
    return dict(zip(sizes, np.split(values, ends), strict=False))
