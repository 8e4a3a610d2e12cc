"""A client's local training and the server's evaluation, for any workload."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from m22_flwr.arrays import Array
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks.hardware import choose_device, choose_precision
from m22_flwr.experiment.tasks.models import State
from m22_flwr.experiment.tasks.workloads import workload_of
from m22_flwr.experiment.tasks.workloads.base import Batch, Weights, Workload

_FORMATS = {False: torch.contiguous_format, True: torch.channels_last}


@dataclass(frozen=True)
class Trained:
    """A client's model after a round, its mean training loss, and its weight in the average."""

    state: State
    loss: float
    examples: int


class Trainer:
    """Trains and tests the workload that the settings name, or else the one that is given."""

    def __init__(self, settings: Settings, workload: Workload | None = None) -> None:
        self.settings, self.workload = settings, workload or workload_of(settings)
        self._device = choose_device(settings)
        self._precision = choose_precision(settings, self._device)

    def named(self, arrays: Sequence[Array]) -> State:
        """Return the model of a list of arrays, as a `NumPyClient` gets them."""
        return dict(zip(self.workload.layout, arrays, strict=True))

    def train(self, state: State, *, client: int, server_round: int) -> Trained:
        """Train one client for one round, from a fresh optimizer. The arguments fix the result."""
        batches = self.workload.batches(self.settings, client, server_round)
        weights = self.load(state)
        loss = self.descend(weights, batches, server_round)
        trained = {
            name: weight.detach().to("cpu", self.workload.layout[name].dtype).contiguous().numpy()
            for name, weight in weights.items()
        }
        return Trained(trained, loss.item(), self.workload.examples(client))

    def evaluate(self, state: State) -> tuple[float, float]:
        """Return the accuracy and the mean loss on the test set."""
        return self.score(self.load(state), self.workload.test_batches())

    def load(self, state: State) -> Weights:
        """Return a copy on the device. A convolution's weight is fastest with the channel last."""
        return {
            name: torch.tensor(array, dtype=torch.float32)
            .contiguous(memory_format=_FORMATS[array.ndim == 4])
            .to(self._device)
            for name, array in state.items()
        }

    def descend(self, weights: Weights, batches: list[Batch], server_round: int) -> Tensor:
        """Take a step on each batch, in place. Return the mean loss."""
        if (name := self.workload.table) is None:
            return self._steps(weights, batches, server_round)
        # A fresh optimizer leaves a row without gradients as it is, so only the others take part.
        used = [torch.zeros(1, dtype=torch.long), *(inputs.flatten() for inputs, _ in batches)]
        rows = torch.unique(torch.cat(used))
        short = weights | {name: weights[name][rows]}
        batches = [(torch.searchsorted(rows, inputs), labels) for inputs, labels in batches]
        loss = self._steps(short, batches, server_round)
        weights[name].index_copy_(0, rows, short[name].detach())
        return loss

    def score(self, weights: Weights, batches: Iterable[Batch]) -> tuple[float, float]:
        """Return the accuracy and the mean loss on these batches."""
        (right, loss), count = torch.zeros(2, dtype=torch.float64, device=self._device), 0
        with torch.no_grad(), self._arithmetic():
            for outputs, labels in self._outputs(weights, batches, training=False):
                right += self.workload.is_right(outputs, labels).sum()
                loss += self.workload.loss(outputs, labels, reduction="sum")
                count += len(labels)
        return right.item() / count, loss.item() / count

    def _steps(self, weights: Weights, batches: list[Batch], server_round: int) -> Tensor:
        workload, rate = self.workload, self.settings.learning_rate_in(server_round)
        learnt = [w.requires_grad_() for name, w in weights.items() if name not in workload.buffers]
        optimizer = (
            torch.optim.SGD(learnt, rate, momentum=workload.momentum, fused=workload.momentum > 0)
            if self.settings.optimizer == "sgd"
            else torch.optim.Adam(learnt, rate, fused=True)
        )
        total = torch.zeros((), device=self._device)
        with self._arithmetic():
            for outputs, labels in self._outputs(weights, batches, training=True):
                loss = workload.loss(outputs, labels)
                torch.autograd.backward(loss)
                if workload.gradient_norm:
                    _clip(learnt, workload.gradient_norm)
                optimizer.step()
                optimizer.zero_grad()
                total += loss.detach() * len(labels)
        return total / sum(len(labels) for _, labels in batches)

    def _outputs(
        self, weights: Weights, batches: Iterable[Batch], *, training: bool
    ) -> Iterator[Batch]:
        """All batches go to the device first: a copy between steps would wait for a GPU's queue."""
        moved = [(inputs.to(self._device), labels.to(self._device)) for inputs, labels in batches]
        for inputs, labels in moved:
            with torch.autocast(self._device.type, torch.bfloat16, self._precision == "bfloat16"):
                outputs = self.workload.outputs(weights, inputs, training=training)
            yield outputs.float(), labels

    @contextmanager
    def _arithmetic(self) -> Iterator[None]:
        """Denormals are slow. Their switch reaches NumPy too, so it is undone for the codecs."""
        torch.backends.cudnn.deterministic = True
        torch.backends.cudnn.allow_tf32 = self._precision == "tf32"
        torch.set_flush_denormal(True)
        try:
            yield
        finally:
            torch.set_flush_denormal(False)


def _clip(parameters: list[Tensor], most: float) -> None:
    """As `clip_grad_norm_`, but with no pass over gradients that are small enough."""
    norm = torch.nn.utils.get_total_norm([p.grad for p in parameters if p.grad is not None])
    if norm > most:
        torch.nn.utils.clip_grads_with_norm_(parameters, most, norm)
