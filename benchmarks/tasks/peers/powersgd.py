"""PowerSGD (Vogels, Karimireddy and Jaggi, arXiv 1905.13727), with warm start and error feedback.

A round takes two exchanges, one for each factor. Vectors are not compressed.
"""

from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor

from benchmarks.tasks.peers.base import HALF, Broadcasting, Coded, halved
from m22_flwr.experiment.tasks.workloads.base import Weights


class PowerSGD(Broadcasting):
    def __init__(self, model: Weights, rank: float) -> None:
        super().__init__(model)
        self._rank, self._generator = int(rank), torch.Generator().manual_seed(0)
        self._right: Weights = {}
        self._residuals: dict[int, Weights] = defaultdict(dict)

    def aggregate(self, updates: Mapping[int, Weights]) -> None:
        for name, tensor in self.model.items():
            own = {n: u[name].add_(self._residuals[n].get(name, 0)) for n, u in updates.items()}
            step = self._step(name, own)
            tensor += step.values
            self.bits_up += len(updates) * step.bits
            self._published += step.bits

    def _step(self, name: str, updates: Mapping[int, Tensor]) -> Coded:
        like = self.model[name]
        rows, columns = len(like), like.numel() // len(like)
        if self._rank * (rows + columns) >= like.numel():
            mean = torch.stack(list(updates.values())).mean(0)
            return Coded(halved(mean), HALF * like.numel())
        matrices = [update.view(rows, columns) for update in updates.values()]
        if name not in self._right or not self._right[name].any():
            self._right[name] = torch.randn(columns, self._rank, generator=self._generator)
        left = torch.stack([matrix @ self._right[name] for matrix in matrices]).mean(0)
        left = torch.linalg.qr(halved(left)).Q
        rights = [halved(matrix.T @ left) for matrix in matrices]
        for node, matrix, right in zip(updates, matrices, rights, strict=True):
            self._residuals[node][name] = matrix.addmm_(left, right.T, alpha=-1).view_as(like)
        self._right[name] = halved(torch.stack(rights).mean(0))
        step = (left @ self._right[name].T).view_as(like)
        return Coded(step, HALF * self._rank * (rows + columns))
