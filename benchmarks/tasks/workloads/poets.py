"""The tasks `poets`, `bards` and `scribes`: a pretrained language model learns Shakespeare."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.workloads.base import Batch, Weights, Workload, data_file, windows
from m22_flwr.arrays import Array

LANGUAGE_MODELS = {
    "poets": "distilbert/distilgpt2",
    "bards": "distilbert/distilgpt2",
    "scribes": "HuggingFaceTB/SmolLM2-135M-Instruct",
}
_LETTERS = 300_000
_WINDOW = 32
_TEST_TOKENS = 800


class Poets(Workload):
    """Each node has an equal part of the text, whose last tokens are the test set."""

    def __init__(self, data_dir: Path, nodes: int, name: str) -> None:
        from transformers import AutoModelForCausalLM, AutoTokenizer  # Slow to import.

        path = data_file(data_dir, "shakespeare.txt")
        try:
            tokenizer = AutoTokenizer.from_pretrained(name)
            model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
        except (OSError, ValueError) as error:
            raise BenchmarkError(f"The model {name!r} cannot be loaded: {error}") from error
        tokens = tokenizer(path.read_text(encoding="utf-8")[:_LETTERS], verbose=False)["input_ids"]
        self._texts = np.array_split(np.array(tokens), nodes)
        if len(self._texts[-1]) <= _TEST_TOKENS + _WINDOW:
            raise BenchmarkError(f"{path} is too short for {nodes} nodes. Give the whole file.")
        self._model = model.train(False)  # No dropout.
        # A tied embedding is one parameter, and so travels once.
        self.initial = {name: weight.detach() for name, weight in model.named_parameters()}

    @property
    def base(self) -> dict[str, Array]:
        return {name: weight.numpy() for name, weight in self.initial.items()}

    def draw(self, partition: int, size: int, rng: np.random.Generator) -> Batch:
        text = self._texts[partition][:-_TEST_TOKENS]
        return windows(text, rng.integers(len(text) - _WINDOW, size=size), _WINDOW)

    def test_batches(self) -> Iterator[Batch]:
        starts = np.arange(0, _TEST_TOKENS - _WINDOW, _WINDOW)
        return (windows(text[-_TEST_TOKENS:], starts, _WINDOW) for text in self._texts)

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        output = torch.func.functional_call(self._model, weights, inputs, {"use_cache": False})
        scores: Tensor = output.logits
        return scores.flatten(0, 1)
