"""What the tasks on CIFAR-10 share: the nodes' images, and the test set."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from benchmarks.tasks.workloads.base import Batch, Workload, dirichlet_shares
from benchmarks.tasks.workloads.cifar import load_cifar
from m22_flwr.arrays import Array

_TEST_BATCH = 250


class CifarWorkload(Workload):
    """Classes are split by Dirichlet(alpha), and training images are flipped at random."""

    def __init__(
        self,
        data_dir: Path,
        nodes: int,
        rng: np.random.Generator,
        *,
        alpha: float,
        test_images: int,
    ) -> None:
        self._data = load_cifar(data_dir)
        self._shares = dirichlet_shares(self._data["train_labels"], nodes, rng, alpha)
        self._test_images = test_images

    def draw(self, partition: int, size: int, rng: np.random.Generator) -> Batch:
        chosen = rng.choice(self._shares[partition], size)
        images = self._data["train_images"][chosen]
        flipped = rng.random(size) < 0.5
        images[flipped] = images[flipped, :, ::-1]
        return self._batch(images, self._data["train_labels"][chosen])

    def test_batches(self) -> Iterator[Batch]:
        images, labels = self._data["test_images"], self._data["test_labels"]
        order = np.random.default_rng(0).permutation(len(labels))[: self._test_images]
        for start in range(0, len(order), _TEST_BATCH):
            chosen = order[start : start + _TEST_BATCH]
            yield self._batch(images[chosen], labels[chosen])

    def _batch(self, images: Array, labels: Array) -> Batch:
        return torch.from_numpy(images), torch.from_numpy(labels)
