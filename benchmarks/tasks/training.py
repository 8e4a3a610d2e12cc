"""One node's training in one round, and the test at the end."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from benchmarks.tasks.products import fast_products
from benchmarks.tasks.recipes import GRADIENT_NORM, SGD_MOMENTUM, Recipe
from benchmarks.tasks.workloads.base import Batch, Weights, Workload
from m22_flwr.arrays import Array

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def prepare_process() -> None:
    """Use one thread, and have glibc keep freed memory: faulting it in anew slows every step."""
    torch.set_num_threads(1)
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


def train(
    workload: Workload,
    recipe: Recipe,
    model: dict[str, Array],
    *,
    seed: int,
    number: int,
    partition: int,
) -> dict[str, Array]:
    """The model after a node's steps in round `number`. `model` may be overwritten."""
    rng = np.random.default_rng([seed, number, partition])
    torch.default_generator.manual_seed(int(rng.integers(2**63)))
    batches = [workload.draw(partition, recipe.batch, rng) for _ in range(recipe.steps)]
    weights = _as_weights(model)
    if (name := workload.table) is None:
        _descend(workload, recipe, number, weights, batches)
    else:
        # A fresh optimizer leaves a row without gradients as it is, so only the others take part.
        table, used = weights[name], [inputs.flatten() for inputs, _ in batches]
        rows = torch.cat([torch.zeros(1, dtype=torch.long), *used]).unique()  # type: ignore[no-untyped-call]
        weights[name] = table[rows]
        batches = [(torch.searchsorted(rows, inputs), labels) for inputs, labels in batches]
        _descend(workload, recipe, number, weights, batches)
        weights[name] = table.index_copy_(0, rows, weights[name].detach())
    return {
        name: weight.detach().to(workload.initial[name].dtype).contiguous().numpy()
        for name, weight in weights.items()
    }


def evaluate(workload: Workload, model: dict[str, Array]) -> tuple[float, float]:
    """Accuracy and mean loss on the test set."""
    weights = _as_weights(model)
    right = loss = count = 0.0
    with torch.no_grad(), _without_denormals(), fast_products():
        for inputs, labels in workload.test_batches():
            outputs = workload.outputs(weights, inputs, training=False)
            right += float(workload.is_right(outputs, labels).sum())
            loss += float(workload.loss(outputs, labels, reduction="sum"))
            count += len(labels)
    return right / count, loss / count


def _as_weights(model: dict[str, Array]) -> Weights:
    weights = {name: torch.from_numpy(tensor).float() for name, tensor in model.items()}
    return {
        name: weight.contiguous(memory_format=torch.channels_last) if weight.ndim == 4 else weight
        for name, weight in weights.items()
    }


def _descend(
    workload: Workload, recipe: Recipe, number: int, weights: Weights, batches: list[Batch]
) -> None:
    parameters = [
        weight.requires_grad_() for name, weight in weights.items() if name not in workload.buffers
    ]
    rate = recipe.rate_in(number)
    optimizer: torch.optim.Optimizer
    if recipe.optimizer == "sgd":
        optimizer = torch.optim.SGD(parameters, rate, momentum=SGD_MOMENTUM, fused=True)
    else:
        optimizer = torch.optim.Adam(parameters, rate, fused=True)
    with _without_denormals(), fast_products():
        for inputs, labels in batches:
            loss = workload.loss(workload.outputs(weights, inputs, training=True), labels)
            torch.autograd.backward(loss)
            norm = torch.nn.utils.get_total_norm([p.grad for p in parameters if p.grad is not None])
            if norm > GRADIENT_NORM:
                torch.nn.utils.clip_grads_with_norm_(parameters, GRADIENT_NORM, norm)
            optimizer.step()
            optimizer.zero_grad()


@contextmanager
def _without_denormals() -> Iterator[None]:
    """They are slow. The switch reaches NumPy too, so it is off again when a codec runs."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
