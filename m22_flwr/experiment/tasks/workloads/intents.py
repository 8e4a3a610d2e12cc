"""`adapters`, `tuners`, `finetune` and `phones`: a pretrained encoder sorts Banking77."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from m22_flwr.arrays import Array
from m22_flwr.experiment.errors import DataError
from m22_flwr.experiment.tasks.partition import dirichlet_shares
from m22_flwr.experiment.tasks.workloads.base import (
    Batch,
    DrawnWorkload,
    Weights,
    data_file,
    in_batches,
    loading,
)
from m22_flwr.experiment.tasks.workloads.bert import WORDS, Bert

#: A question is cut after so many tokens.
TOKENS = 16
_TEST_BATCH = 64
_LORA_RANK = 16
_HEAD_GAIN = 8


class Banking(DrawnWorkload):
    """Questions of a bank's customers, each with an intent. Intents are split by Dirichlet."""

    alpha = 0.5
    _train: Batch
    _test: Batch

    def __init__(self, data_dir: Path, clients: int, rng: np.random.Generator) -> None:
        self._texts, intents = zip(
            *(_read(data_dir, split) for split in ("train", "test")), strict=True
        )
        self._intents = sorted({*intents[0], *intents[1]})
        self._labels = [torch.tensor(list(map(self._intents.index, each))) for each in intents]
        self._shares = dirichlet_shares(self._labels[0].numpy(), clients, self.alpha, rng)

    def draw(self, client: int, size: int, rng: np.random.Generator) -> Batch:
        chosen = torch.from_numpy(rng.choice(self._shares[client], size))
        return self._train[0][chosen], self._train[1][chosen]

    def test_batches(self) -> Iterator[Batch]:
        return in_batches(self._test, _TEST_BATCH)


def _read(data_dir: Path, split: str) -> tuple[list[str], list[str]]:
    path = data_file(data_dir, f"banking77-{split}.csv")
    with path.open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    if not rows or not all(row.get("text") and row.get("category") for row in rows):
        raise DataError(f"{path} needs the columns text and category, filled in every row.")
    return [row["text"] for row in rows], [row["category"] for row in rows]


class Encoded(Banking):
    """A pretrained encoder, and a new linear head on its mean state. Half of the tests are used."""

    pretrained = "sentence-transformers/all-MiniLM-L6-v2"

    def __init__(self, data_dir: Path, clients: int, rng: np.random.Generator) -> None:
        super().__init__(data_dir, clients, rng)
        with loading(self.pretrained):
            from transformers import AutoTokenizer, BertModel  # Slow to import.

            tokenizer = AutoTokenizer.from_pretrained(self.pretrained)
            with torch.random.fork_rng():
                model = BertModel.from_pretrained(self.pretrained)

        def encoded(texts: list[str]) -> Tensor:
            cut = tokenizer(texts, truncation=True, padding="max_length", max_length=TOKENS)
            return torch.tensor(cut["input_ids"]) * torch.tensor(cut["attention_mask"])

        self._train = encoded(self._texts[0]), self._labels[0]
        self._test = encoded(self._texts[1][::2]), self._labels[1][::2]
        config = model.config
        self._bert = Bert(
            config.num_hidden_layers, config.num_attention_heads, config.layer_norm_eps
        )
        self._dropout: float = config.hidden_dropout_prob
        self._pretrained: Weights = {
            name: weight.detach()
            for name, weight in model.named_parameters()
            if not name.startswith("pooler.")
        }
        head = nn.Linear(config.hidden_size, len(self._intents))
        self.layout = self._trained() | dict(head.state_dict(prefix="head."))

    def _trained(self) -> Weights:
        """The weights that travel beside the head."""
        return self._pretrained


class Adapters(Encoded):
    """The encoder is frozen. LoRA on its queries and values travels, with the head."""

    def _trained(self) -> Weights:
        adapters = {}
        for name, weight in self._pretrained.items():
            if name.endswith(("query.weight", "value.weight")):
                layer, (outputs, inputs) = name.removesuffix(".weight"), weight.shape
                adapters[f"{layer}.lora_A"] = nn.Linear(inputs, _LORA_RANK).weight.detach()
                adapters[f"{layer}.lora_B"] = torch.zeros(outputs, _LORA_RANK)
        return adapters

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        dropout = self._dropout if training else 0
        return _head(weights, self._bert.mean_state(self._pretrained | weights, inputs, dropout))


class Finetune(Encoded):
    """Every weight is trained, without dropout. The head's output is magnified to keep pace."""

    table = WORDS

    def base(self) -> dict[str, Array]:
        return {name: weight.numpy() for name, weight in self._pretrained.items()}

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        return _HEAD_GAIN * _head(weights, self._bert.mean_state(weights, inputs, dropout=0))


def _head(weights: Weights, state: Tensor) -> Tensor:
    return functional.linear(state, weights["head.weight"], weights["head.bias"])
