"""What training needs to know of a task, and what the tasks share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.tasks.errors import BenchmarkError
from m22_flwr.arrays import Array

Weights: TypeAlias = dict[str, Tensor]
#: Inputs and labels.
Batch: TypeAlias = tuple[Tensor, Tensor]


class Workload(ABC):
    """A model as a function of the weights that travel, and the data of all nodes."""

    initial: Weights
    #: A large weight that the inputs index by row, if there is one. Row 0 is for padding.
    table: str | None = None
    #: The names in `initial` that the forward pass updates, and the optimizer does not.
    buffers: frozenset[str] = frozenset()

    @property
    def base(self) -> dict[str, Array]:
        """The pretrained weights among those that travel. The new head is not one of them."""
        raise BenchmarkError(f"{type(self).__name__} has no pretrained base.")

    @abstractmethod
    def draw(self, partition: int, size: int, rng: np.random.Generator) -> Batch:
        """A batch of one node's data, drawn with replacement."""

    @abstractmethod
    def test_batches(self) -> Iterator[Batch]:
        """The whole test set."""

    @abstractmethod
    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        """The model's output for each label of the batch: for a classifier, a row of logits."""

    def loss(self, outputs: Tensor, labels: Tensor, reduction: str = "mean") -> Tensor:
        """What training minimises."""
        return functional.cross_entropy(outputs, labels, reduction=reduction)

    def is_right(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """For each label, whether the output counts towards the accuracy."""
        return outputs.argmax(1) == labels


def data_file(data_dir: Path, name: str) -> Path:
    """The path of a file that must be there."""
    if not (data_dir / name).is_file():
        raise BenchmarkError(
            f"There is no {name} in {data_dir}. Give its folder as --data-dir; "
            "--help says where each file comes from."
        )
    return data_dir / name


def dirichlet_shares(
    labels: Array, nodes: int, rng: np.random.Generator, alpha: float = 0.5
) -> list[Array]:
    """The indexes of each node's examples, with every class split by Dirichlet(alpha) shares."""
    owners = np.empty(len(labels), np.int64)
    for label in np.unique(labels):
        members = labels == label
        shares = rng.dirichlet(np.full(nodes, alpha))
        owners[members] = rng.choice(nodes, size=members.sum(), p=shares)
    if len(np.unique(owners)) < nodes:
        raise BenchmarkError(
            f"{len(labels):,} training examples leave some of {nodes} nodes with none. "
            "Give the whole data set in --data-dir."
        )
    return [np.flatnonzero(owners == node) for node in range(nodes)]


def windows(text: Array, starts: Array, length: int) -> Batch:
    """So many tokens from each of these places on, and the token that follows each."""
    tokens = torch.from_numpy(text[starts[:, None] + np.arange(length + 1)])
    return tokens[:, :-1], tokens[:, 1:].flatten()
