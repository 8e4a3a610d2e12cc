"""Two peers that keep an update's largest values."""

import math
from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.tasks.peers.base import HALF, Broadcasting, Coded, Differencing, halved
from m22_flwr.experiment.tasks.workloads.base import Weights

_SIDE, _DECAY = 64, 0.95


class SparseLoCo(Broadcasting):
    """The codec of SparseLoCo (Sarfi and others, arXiv 2508.15706).

    A node keeps so many of each block of 64 × 64 at 2 bits, and carries the rest on with a decay.
    The downlink is the other nodes' replies.
    """

    def __init__(self, model: Weights, kept: float) -> None:
        super().__init__(model)
        self._kept = int(kept)
        self._residuals: dict[int, Weights] = defaultdict(dict)

    def aggregate(self, updates: Mapping[int, Weights]) -> None:
        for node, update in updates.items():
            residuals = self._residuals[node]
            for name, tensor in update.items():
                tensor += _DECAY * residuals.get(name, 0)
                sent = self._coded(tensor)
                residuals[name] = tensor.sub_(sent.values)
                self.model[name] += sent.values / len(updates)
                self.bits_up += sent.bits
                self._published += sent.bits
                self._known[node] += sent.bits

    def _coded(self, tensor: Tensor) -> Coded:
        """A tensor whose sides are no multiples of 64 is cut into runs of as many values."""
        matrix, count = tensor.view(len(tensor), -1), tensor.numel()
        if not any(side % _SIDE for side in matrix.shape):
            tiles = matrix.view(len(matrix) // _SIDE, _SIDE, -1, _SIDE).transpose(1, 2)
            kept, bits = self._largest(tiles.reshape(-1, _SIDE**2))
            return Coded(kept.view(tiles.shape).transpose(1, 2).reshape(tensor.shape), bits)
        length = min(_SIDE**2, count)
        runs = functional.pad(tensor.flatten(), (0, -count % length)).view(-1, length)
        kept, bits = self._largest(runs)
        return Coded(kept.flatten()[:count].view_as(tensor), bits)

    def _largest(self, blocks: Tensor) -> Coded:
        length = blocks.shape[1]
        kept = math.ceil(self._kept * length / _SIDE**2)
        places = blocks.abs().topk(kept, sorted=False).indices
        values = blocks.gather(1, places)
        is_large = values.abs() > values.abs().mean()
        values = _to_means(values, 2 * is_large + (values > 0), levels=4)
        bits = len(blocks) * (_position_bits(length, kept) + 2 * kept) + 4 * HALF
        return Coded(torch.zeros_like(blocks).scatter_(1, places, values), bits)


class ResFed(Differencing):
    """ResFed (Song and others, arXiv 2212.05602): residuals both ways, sparse and at 1 bit.

    A residual is what a prediction misses. Here the prediction is that nothing moves.
    """

    def __init__(self, model: Weights, share: float) -> None:
        super().__init__(model)
        self._share = share

    def coded(self, tensor: Tensor) -> Coded:
        flat = tensor.flatten()
        kept = math.ceil(self._share * len(flat))
        places = torch.from_numpy(flat.abs().numpy().argpartition(-kept)[-kept:])
        values = _to_means(flat[places], (flat[places] > 0).long(), levels=2)
        sparse = torch.zeros_like(flat).scatter_(0, places, values)
        return Coded(sparse.view_as(tensor), _position_bits(len(flat), kept) + kept + 2 * HALF)


class LinearResFed(ResFed):
    """The same, with the prediction that a node's update repeats its last one."""

    def __init__(self, model: Weights, share: float) -> None:
        super().__init__(model, share)
        self._last: Weights = {}

    def _uploaded(self, node: int, name: str, update: Tensor) -> Coded:
        predicted = self._last.get(f"{node} {name}", 0)
        residual = self.coded(update - predicted)
        self._last[f"{node} {name}"] = recovered = residual.values + predicted
        return Coded(recovered, residual.bits)


def _to_means(values: Tensor, codes: Tensor, levels: int) -> Tensor:
    """Each value becomes the mean of those that share its code."""
    sums = torch.bincount(codes.flatten(), values.flatten().double(), levels)
    return halved(sums / torch.bincount(codes.flatten(), minlength=levels).clamp(min=1))[codes]


def _position_bits(length: int, kept: int) -> float:
    """The entropy of which values are kept."""
    ways = math.lgamma(length + 1) - math.lgamma(kept + 1) - math.lgamma(length - kept + 1)
    return ways / math.log(2)
