"""What training needs to know of a model and its data."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from m22_flwr.arrays import Array
from m22_flwr.experiment.errors import DataError
from m22_flwr.experiment.settings import Settings

Weights: TypeAlias = dict[str, Tensor]
#: Inputs and labels.
Batch: TypeAlias = tuple[Tensor, Tensor]


class Workload(ABC):
    """A model as a function of the weights that travel, and the data of all clients."""

    #: What `outputs` runs, unless a workload has its own way.
    module: nn.Module
    #: The weights that travel. `initial` has their first values.
    layout: Weights
    #: A large weight that the inputs index by row, if there is one. Row 0 is for padding.
    table: str | None = None
    #: The names in `layout` that the forward pass updates, and the optimizer does not.
    buffers: frozenset[str] = frozenset()
    #: SGD's momentum, and the norm to which gradients are clipped.
    momentum = 0.5
    gradient_norm: float | None = 5.0

    def initial(self) -> dict[str, Array]:
        """Return the model before the first round."""
        return {name: weight.numpy() for name, weight in self.layout.items()}

    def base(self) -> dict[str, Array]:
        """Return the part of `initial` that a client may have beforehand."""
        return {}

    def examples(self, client: int) -> int:
        """Return a client's weight in the average."""
        return 1

    def facts(self) -> dict[str, Any]:
        """Return what tells whether two runs have the same data."""
        tests = b"".join(part.numpy().tobytes() for batch in self.test_batches() for part in batch)
        return {"fingerprint": hashlib.sha256(tests).hexdigest()[:16]}

    @abstractmethod
    def batches(self, settings: Settings, client: int, server_round: int) -> list[Batch]:
        """Return a client's batches of a round, and seed torch for its dropout."""

    @abstractmethod
    def test_batches(self) -> Iterator[Batch]:
        """Yield the whole test set."""

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        """Return the output for each label of the batch: for a classifier, a row of logits."""
        self.module.train(training)
        found: Tensor = torch.func.functional_call(self.module, weights, inputs, tie_weights=False)
        return found

    def loss(self, outputs: Tensor, labels: Tensor, reduction: str = "mean") -> Tensor:
        """Return what training minimises."""
        return functional.cross_entropy(outputs, labels, reduction=reduction)

    def is_right(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """Return for each label whether the output counts towards the accuracy."""
        return outputs.argmax(1) == labels

    def _use(self, module: nn.Module) -> None:
        """Let the whole state of `module` travel."""
        self.module, self.layout = module, dict(module.state_dict())
        self.buffers = frozenset(name for name, _ in module.named_buffers())


class DrawnWorkload(Workload):
    """A client takes `local-steps` steps in a round, on batches that are drawn with replacement."""

    @abstractmethod
    def draw(self, client: int, size: int, rng: np.random.Generator) -> Batch:
        """Return a batch of one client's data."""

    def batches(self, settings: Settings, client: int, server_round: int) -> list[Batch]:
        rng = np.random.default_rng([settings.seed, server_round, client])
        torch.manual_seed(int(rng.integers(2**63)))
        steps = range(settings.local_steps or 1)
        return [self.draw(client, settings.batch_size, rng) for _ in steps]


def data_file(data_dir: Path, name: str) -> Path:
    """Return the path of a file or folder that must be there."""
    if not (data_dir / name).exists():
        raise DataError(
            f"there is no {name} in {data_dir}: docs/benchmarks.md says where it comes from"
        )
    return data_dir / name


@contextmanager
def loading(name: str) -> Iterator[None]:
    """Explain a failure to load this pretrained model."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise DataError(f"{error}: install m22-flwr with its bench extra") from error
    except (OSError, ValueError) as error:
        raise DataError(f"{name} cannot be loaded from the Hugging Face hub: {error}") from error


def in_batches(examples: Batch, size: int) -> Iterator[Batch]:
    """Split inputs and labels alike, without a copy."""
    return zip(torch.split(examples[0], size), torch.split(examples[1], size), strict=True)
