"""`poets`, `scholars` and their variants: a pretrained language model learns Shakespeare."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.workloads.base import Batch, Weights, Workload, data_file, windows
from m22_flwr.arrays import Array

LANGUAGE_MODELS = {
    "poets": "distilbert/distilgpt2",
    "bards": "distilbert/distilgpt2",
    "scribes": "HuggingFaceTB/SmolLM2-135M-Instruct",
}
ADAPTED_MODELS = dict.fromkeys(("scholars", "dons"), LANGUAGE_MODELS["scribes"])
_LETTERS = 300_000
_WINDOW = 32
_LORA_RANK, _LORA_SCALE = 64, 2


class Poets(Workload):
    """Each node has an equal part of the text, whose last tokens are the test set."""

    _test_tokens = 800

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
        if len(self._texts[-1]) <= self._test_tokens + _WINDOW:
            raise BenchmarkError(f"{path} is too short for {nodes} nodes. Give the whole file.")
        self._model = model.train(False)  # No dropout.
        # A tied embedding is one parameter, and so travels once.
        self.initial = {name: weight.detach() for name, weight in model.named_parameters()}

    @property
    def base(self) -> dict[str, Array]:
        return {name: weight.numpy() for name, weight in self.initial.items()}

    def draw(self, partition: int, size: int, rng: np.random.Generator) -> Batch:
        text = self._texts[partition][: -self._test_tokens]
        return windows(text, rng.integers(len(text) - _WINDOW, size=size), _WINDOW)

    def test_batches(self) -> Iterator[Batch]:
        starts = np.arange(0, self._test_tokens - _WINDOW, _WINDOW)
        return (windows(text[-self._test_tokens :], starts, _WINDOW) for text in self._texts)

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        output = torch.func.functional_call(self._model, weights, inputs, {"use_cache": False})
        scores: Tensor = output.logits
        return scores.flatten(0, 1)


class Scholars(Poets):
    """The model is frozen. LoRA on each linear layer of its blocks travels, as in FlowerTune.

    Its base is the first adapters, which each node can draw from the server's seed.
    """

    _test_tokens = 192

    def __init__(self, data_dir: Path, nodes: int, name: str) -> None:
        super().__init__(data_dir, nodes, name)
        self._model.requires_grad_(False)
        self.initial = {}
        self._adapters: Weights = {}
        for path, layer in self._model.base_model.named_modules():
            if isinstance(layer, nn.Linear):
                down = nn.Linear(layer.in_features, _LORA_RANK, bias=False)
                self.initial[f"{path}.lora_A"] = down.weight.detach()
                self.initial[f"{path}.lora_B"] = torch.zeros(layer.out_features, _LORA_RANK)
                layer.register_forward_hook(partial(self._adapted, path))

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        self._adapters = weights
        return super().outputs({}, inputs, training=training)

    def _adapted(self, path: str, _: nn.Module, inputs: tuple[Tensor], output: Tensor) -> Tensor:
        down, up = (self._adapters[f"{path}.lora_{side}"] for side in "AB")
        return output + _LORA_SCALE * functional.linear(functional.linear(inputs[0], down), up)
