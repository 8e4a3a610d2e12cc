"""The unbiased codec: its settings, and how it lands on its budget."""

import math
import secrets
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.container import Body
from m22_flwr.bitstream.layout import like_of
from m22_flwr.bitstream.noise import SEED_BITS, derived_seed
from m22_flwr.bitstream.stream import require
from m22_flwr.checks import Problems
from m22_flwr.codecs.base import Codec
from m22_flwr.codecs.budget import fill_budget
from m22_flwr.codecs.tensors.inputs import wishes_of
from m22_flwr.codecs.tensors.roles import running_statistics, split_vectors
from m22_flwr.codecs.unbiased.coding import read_body, rotate_segments, write_body
from m22_flwr.codecs.unbiased.quantizer import MAX_BITS
from m22_flwr.codecs.unbiased.rates import allocate
from m22_flwr.codecs.unbiased.segments import SEGMENT_BYTES, Selection
from m22_flwr.store.lazy import Stream, whole

# The values get 2^(setting / 512) bits in all.
_SETTINGS_AN_OCTAVE = 512
# Further bits a value. Biases are few and each moves many outputs. A layer divides by its running
# statistics, and no later round repairs them. A short segment is too far from Gaussian.
_VECTOR_EXTRA, _STATISTIC_EXTRA, _SHORT = 3.0, 6.0, 64
_TABLE_BYTES = 6


@dataclass(frozen=True, kw_only=True)
class Unbiased(Codec, name="unbiased"):
    """A decode whose expectation is the update itself, so that errors average out.

    The idea is that of EDEN (Vargaftik and others, arXiv 2108.08842), here at any rate:

        rows that moved ─ random signs ─ Hadamard ─ uniform quantizer ─ ANS
                                                  └ scale ‖x‖² / ⟨x, q⟩

    Its error is larger than any other codec's, but it is independent between nodes and rounds.
    So it trains as plain FedAvg does, and keeps no state on the node.

    Args:
        rate: The all-in budget, in bits for each floating-point value.
        seed: Fixes the noise. By default each payload draws its own. A strategy derives another
            seed from this for each node and round.

    Raises:
        SettingsError: If `rate` is not above 0 and at most 64, or `seed` is no 32-bit number.

    Examples:
        >>> import numpy as np
        >>> from m22_flwr import Unbiased, decode
        >>> update = {"w": np.random.default_rng(0).normal(size=(128, 128))}
        >>> decodes = [decode(Unbiased(rate=1).encode(update), update)["w"] for _ in range(100)]
        >>> bool(np.mean((np.mean(decodes, axis=0) - update["w"]) ** 2) < 0.01)
        True
    """

    rate: float = 0.3
    seed: int | None = None

    _is_unbiased = True
    _streams = True

    def _seeded(self, *parts: object) -> Self:
        return replace(self, seed=derived_seed(self.seed, *parts))

    def _validate(self, problems: Problems) -> None:
        if self.rate is None:
            problems.add("It needs a rate, in bits for each value.")
        if self.seed is not None:
            problems.integer("seed", self.seed, 0, 2**SEED_BITS - 1)

    def compress(self, update: Tensors, budget: int | None) -> Body:
        assert budget is not None
        seed = secrets.randbits(SEED_BITS) if self.seed is None else int(self.seed)
        selection = Selection.of(update, budget)
        segments, wishes = selection.segments, wishes_of(update)
        rotated = rotate_segments(selection.gather(), segments, seed)
        live = [(s, r) for s, r in zip(segments, rotated, strict=True) if r.deviation]
        if not live:
            return Body()
        extra = dict.fromkeys(split_vectors(update)[1], _VECTOR_EXTRA)
        extra |= dict.fromkeys(running_statistics(update), _STATISTIC_EXTRA)
        extras = np.array(
            [extra.get(s.strand, _VECTOR_EXTRA * (s.length <= _SHORT)) for s, _ in live]
        )
        sizes = np.array([segment.length for segment, _ in live], np.float64)
        variances = np.array([each.deviation**2 for _, each in live])
        overhead = 8 + (SEGMENT_BYTES - 0.5) * len(segments) + _TABLE_BYTES * min(len(live), 8)

        def attempt(setting: int) -> Body:
            rates = allocate(sizes, variances, extras, 2 ** (setting / _SETTINGS_AN_OCTAVE))
            return write_body(selection, rotated, rates, seed, wishes)

        def setting_for(bits: float) -> int:
            return round(_SETTINGS_AN_OCTAVE * math.log2(max(bits, 2)))

        most = setting_for(MAX_BITS * sizes.sum())
        return fill_budget(
            budget, 0, attempt, lambda size: setting_for(8 * (size - overhead)), most
        )

    @classmethod
    def decompress(cls, body: Body, like: Tensors) -> Tensors:
        return whole(cls._stream(body, like))

    @classmethod
    def _stream(cls, body: Body, like: Tensors) -> Stream:
        require(body.size == len(body.side) + len(body.values), "it has a section too many")
        if not body.size:
            return {name: like_of(tensor, np.dtype(np.float32)) for name, tensor in like.items()}
        return read_body(body, like)
