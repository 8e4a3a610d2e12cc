"""The task `digits`: a network of 0.3 million values, on nodes of very different sizes."""

from collections.abc import Iterator

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.tasks.recipes import Recipe
from benchmarks.tasks.workloads.base import Batch, Weights, Workload

RECIPE = Recipe(8, 8, rounds=15, steps=10, batch=32, optimizer="sgd", learning_rate=0.1)
_SHAPES = {"first": (512, 64), "second": (512, 512), "head": (10, 512)}
_TEST_IMAGES = 500
# Each node expects this many times the images of the one before. The last has 17 times the first.
_GROWTH = 1.5


class Digits(Workload):
    """scikit-learn's 8×8 digits. Each class is split by Dirichlet shares of mean 0.5."""

    def __init__(self, seed: int) -> None:
        torch.manual_seed(seed)
        rng = np.random.default_rng(seed)
        images, labels = load_digits(return_X_y=True)
        self._images, self._labels = torch.tensor(images / 16).float(), torch.tensor(labels)
        self._test, train = np.split(rng.permutation(len(labels)), [_TEST_IMAGES])
        sizes = _GROWTH ** np.arange(RECIPE.nodes)
        shares = rng.dirichlet(0.5 * sizes / sizes.mean(), size=10)
        owners = np.array([rng.choice(RECIPE.nodes, p=shares[label]) for label in labels[train]])
        owners[: RECIPE.nodes] = range(RECIPE.nodes)  # No node is left with none.
        self.shares = [train[owners == node] for node in range(RECIPE.nodes)]
        self.initial = {}
        for layer, shape in _SHAPES.items():
            self.initial[f"{layer}.weight"] = nn.init.kaiming_normal_(torch.empty(shape))
            self.initial[f"{layer}.bias"] = torch.zeros(shape[0])

    def draw(self, partition: int, size: int, rng: np.random.Generator) -> Batch:
        chosen = rng.choice(self.shares[partition], size)
        return self._images[chosen], self._labels[chosen]

    def test_batches(self) -> Iterator[Batch]:
        yield self._images[self._test], self._labels[self._test]

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        for layer in _SHAPES:
            # The images are not negative, so the first ReLU changes nothing.
            inputs = functional.linear(
                inputs.relu(), weights[f"{layer}.weight"], weights[f"{layer}.bias"]
            )
        return inputs
