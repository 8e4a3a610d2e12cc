"""`poets`, `scholars` and their variants: a pretrained language model learns Shakespeare."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from m22_flwr.arrays import Array
from m22_flwr.experiment.errors import DataError
from m22_flwr.experiment.tasks.workloads.base import (
    Batch,
    DrawnWorkload,
    Weights,
    data_file,
    loading,
)

WINDOW = 32
_LETTERS = 300_000
_LORA_RANK, _LORA_SCALE = 64, 2


class TextWorkload(DrawnWorkload):
    """Each client predicts the next token of its own text, whose last tokens are the test set."""

    test_tokens: int
    _texts: list[Array]

    def draw(self, client: int, size: int, rng: np.random.Generator) -> Batch:
        text = self._texts[client][: -self.test_tokens]
        return _windows(text, rng.integers(len(text) - WINDOW, size=size))

    def test_batches(self) -> Iterator[Batch]:
        starts = np.arange(0, self.test_tokens - WINDOW, WINDOW)
        return (_windows(text[-self.test_tokens :], starts) for text in self._texts)


def _windows(text: Array, starts: Array) -> Batch:
    tokens = torch.from_numpy(text[starts[:, None] + np.arange(WINDOW + 1)])
    return tokens[:, :-1], tokens[:, 1:].flatten()


class Poets(TextWorkload):
    """Every weight is trained, without dropout. Each client has an equal part of the text."""

    pretrained, test_tokens = "distilbert/distilgpt2", 800

    def __init__(self, data_dir: Path, clients: int, rng: np.random.Generator) -> None:
        path = data_file(data_dir, "shakespeare.txt")
        with loading(self.pretrained):
            from transformers import AutoModelForCausalLM, AutoTokenizer  # Slow to import.

            tokenizer = AutoTokenizer.from_pretrained(self.pretrained)
            model = AutoModelForCausalLM.from_pretrained(self.pretrained, dtype=torch.float32)
        tokens = tokenizer(path.read_text(encoding="utf-8")[:_LETTERS], verbose=False)["input_ids"]
        self._texts = np.array_split(np.array(tokens), clients)
        if len(self._texts[-1]) <= self.test_tokens + WINDOW:
            raise DataError(f"{path} is too short for {clients} clients. Give the whole file.")
        self.module = model.train(False)
        # A tied embedding is one parameter, and so travels once.
        self.layout = {name: weight.detach() for name, weight in model.named_parameters()}

    def base(self) -> dict[str, Array]:
        return self.initial()

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        output = torch.func.functional_call(self.module, weights, inputs, {"use_cache": False})
        scores: Tensor = output.logits
        return scores.flatten(0, 1)


class Scribes(Poets):
    pretrained = "HuggingFaceTB/SmolLM2-135M-Instruct"


class Scholars(Scribes):
    """The model is frozen. LoRA on each linear layer of its blocks travels, as in FlowerTune.

    Its base is the first adapters, which each client can draw from the server's seed.
    """

    test_tokens = 192

    def __init__(self, data_dir: Path, clients: int, rng: np.random.Generator) -> None:
        super().__init__(data_dir, clients, rng)
        self.module.requires_grad_(False)
        self.layout = {}
        self._adapters: Weights = {}
        for path, layer in self.module.get_submodule("model").named_modules():
            if isinstance(layer, nn.Linear):
                down = nn.Linear(layer.in_features, _LORA_RANK, bias=False)
                self.layout[f"{path}.lora_A"] = down.weight.detach()
                self.layout[f"{path}.lora_B"] = torch.zeros(layer.out_features, _LORA_RANK)
                layer.register_forward_hook(partial(self._adapted, path))

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        self._adapters = weights
        return super().outputs({}, inputs, training=training)

    def _adapted(self, path: str, _: nn.Module, inputs: tuple[Tensor], output: Tensor) -> Tensor:
        down, up = (self._adapters[f"{path}.lora_{side}"] for side in "AB")
        return output + _LORA_SCALE * functional.linear(functional.linear(inputs[0], down), up)
