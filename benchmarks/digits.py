"""A network with two hidden layers, which learns scikit-learn's 8×8 digits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor
from torch.nn import functional

from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks.training import Trainer
from m22_flwr.experiment.tasks.workloads.base import Batch, DrawnWorkload, Weights, in_batches
from m22_flwr.experiment.tasks.workloads.cifar import he_normal_layers

_TEST_IMAGES, _TEST_BATCH = 500, 50
# Of uneven nodes, each expects this many times the images of the one before.
_GROWTH = 1.5


class Digits(DrawnWorkload):
    """Uneven nodes split each class by Dirichlet shares of mean 0.5. Others get IID shares."""

    def __init__(self, width: int, nodes: int, seed: int, *, uneven: bool) -> None:
        torch.manual_seed(seed)
        rng = np.random.default_rng(seed)
        images, labels = load_digits(return_X_y=True)
        self._images, self._labels = torch.tensor(images / 16).float(), torch.tensor(labels)
        self._test, train = np.split(rng.permutation(len(labels)), [_TEST_IMAGES])
        owners = np.arange(len(train)) % nodes
        if uneven:
            sizes = _GROWTH ** np.arange(nodes)
            shares = rng.dirichlet(0.5 * sizes / sizes.mean(), size=10)
            owners[nodes:] = [rng.choice(nodes, p=shares[label]) for label in labels[train]][nodes:]
        self._shares = [train[owners == node] for node in range(nodes)]
        self._shapes = {"first": (width, 64), "second": (width, width), "head": (10, width)}
        self.layout = he_normal_layers(self._shapes)

    def examples(self, client: int) -> int:
        return len(self._shares[client])

    def draw(self, client: int, size: int, rng: np.random.Generator) -> Batch:
        chosen = rng.choice(self._shares[client], size)
        return self._images[chosen], self._labels[chosen]

    def test_batches(self) -> Iterator[Batch]:
        return in_batches((self._images[self._test], self._labels[self._test]), _TEST_BATCH)

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        for layer in self._shapes:  # The images are not negative, so a first ReLU changes nothing.
            weight, bias = weights[f"{layer}.weight"], weights[f"{layer}.bias"]
            inputs = functional.linear(inputs.relu(), weight, bias)
        return inputs


def digits_trainer(
    width: int, nodes: int, rounds: int, seed: int, *, steps: int = 4, uneven: bool = False
) -> Trainer:
    """SGD on batches of 32, with a rate that falls from 0.1."""
    given = {"clients": nodes, "rounds": rounds, "seed": seed, "batch-size": 32, "device": "cpu"}
    given |= {"learning-rate": 0.1, "learning-rate-schedule": "falling", "precision": "float32"}
    settings = replace(Settings.parse(given), local_steps=steps)
    return Trainer(settings, Digits(width, nodes, seed, uneven=uneven))
