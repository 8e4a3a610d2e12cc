"""Blockwise quantization both ways, as NVFlare offers it (Dettmers and others, arXiv 2110.02861).

Each block is scaled by its largest magnitude. Four bits use the levels of NF4 (arXiv 2305.14314),
which are quantiles of a Gaussian, and eight bits use equal steps.
"""

import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.tasks.peers.base import HALF, Coded, Differencing, halved
from m22_flwr.experiment.tasks.workloads.base import Weights

_BLOCKS = {8: 4096, 4: 64}
# The share of a Gaussian that lies below NF4's highest level.
_TOP_QUANTILE = 0.9677


class Blockwise(Differencing):
    def __init__(self, model: Weights, bits: float) -> None:
        super().__init__(model)
        self._bits, self._block = bits, _BLOCKS[int(bits)]

    def coded(self, tensor: Tensor) -> Coded:
        count = tensor.numel()
        blocks = functional.pad(tensor.flatten(), (0, -count % self._block)).view(-1, self._block)
        scales = halved(blocks.abs().amax(1, keepdim=True)).clamp(min=torch.finfo().tiny)
        rounded = (_to_byte if self._bits == 8 else _to_nf4)(blocks / scales) * scales
        bits = self._bits * count + HALF * len(scales)
        return Coded(rounded.flatten()[:count].view_as(tensor), bits)


def _to_byte(shares: Tensor) -> Tensor:
    return (127 * shares).round().clamp(-127, 127) / 127


def _to_nf4(shares: Tensor) -> Tensor:
    """Seven levels below zero, zero itself, and eight above."""
    below, above = (torch.special.ndtri(torch.linspace(0.5, _TOP_QUANTILE, n)) for n in (8, 9))
    levels: Tensor = torch.cat([-below[1:].flip(0), above]) / above[-1]
    return levels[torch.bucketize(shares, (levels[1:] + levels[:-1]) / 2)]
