"""NNCodec as a codec of one's own, with the error feedback that `M22Plus` has.

NNCodec takes a step size, not a budget, and an encode is too slow to search for one. So a node
takes its step from a quantile of its update, and the server moves that quantile from round to round
until the ledger shows the rate that it wants.
"""

import math
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
from flwr.serverapp.strategy import Strategy

from benchmarks.common import require
from benchmarks.speed.contenders import NNCodec
from m22_flwr import Body, Codec, LedgerEntry, M22MessageStrategy
from m22_flwr.arrays import Tensors

# Scaling the values to a fixed qp makes the step continuous, where qp moves it by 19%.
_QP = -20
#: About the least value that is not quantized to zero: 1.3 steps.
_DEAD_ZONE = 1.3 * 2 ** (_QP / 4)
_SAMPLE = 1_000_000
#: About what a value outside the dead zone costs. Only the first round relies on it.
_BITS_A_VALUE = 6
#: The default of `M22Plus`.
_MEMORY_GAIN = 0.6


@dataclass(frozen=True, kw_only=True)
class NNCodecPeer(Codec, name="nncodec"):
    """Dependent, rate-distortion optimised quantization, row skipping and DeepCABAC."""

    #: The share of the values that lie outside the dead zone.
    share: float

    @property
    def default_memory(self) -> float:
        return 1.0

    def compress(self, update: Tensors, budget: int | None) -> Body:
        values = np.concatenate([tensor.ravel() for tensor in update.values()])
        sample = np.abs(values[:: (len(values) // _SAMPLE) | 1])
        threshold = np.quantile(sample, 1 - self.share) or sample.max() or 1
        scale = np.float32(threshold / _DEAD_ZONE)
        # Names travel in NNCodec's stream, so they are as short as can be.
        scaled = {str(index): tensor / scale for index, tensor in enumerate(update.values())}
        return Body(side=scale.astype("<f4").tobytes(), values=NNCodec(_QP, 1.0).encode(scaled))

    @classmethod
    def decompress(cls, body: Body, like: Tensors) -> Tensors:
        (scale,), scaled = np.frombuffer(body.side, "<f4"), NNCodec.decode(body.values)
        return {name: scale * scaled[str(index)] for index, name in enumerate(like)}


def next_share(share: float, rate: float, entries: list[LedgerEntry]) -> float:
    """The share that should meet `rate`, given the float32 replies that `share` has led to."""
    if not (sent := sum(entry.payload_bytes for entry in entries)):
        return share
    achieved = 32 * sent / sum(entry.uncompressed_bytes for entry in entries)
    # The bits grow faster than the share, so a full correction would swing.
    return min(share * math.sqrt(rate / achieved), 0.9)


def with_nncodec(strategy: Strategy, rate: float, **options: Any) -> M22MessageStrategy:
    """`strategy` with NNCodec on its uplink, at about `rate` bits per value."""
    require(find_spec("nncodec"), "Install nncodec, as benchmarks/README.md says.")
    shares = {1: min(rate / _BITS_A_VALUE, 0.9)}

    def choose(number: int, node: int) -> Codec:
        if number not in shares:
            entries = [entry for entry in wrapped.ledger if entry.round == number - 1]
            shares[number] = next_share(shares[number - 1], rate, entries)
        return NNCodecPeer(share=shares[number])

    wrapped = M22MessageStrategy(strategy, codec=choose, memory_gain=_MEMORY_GAIN, **options)
    return wrapped
