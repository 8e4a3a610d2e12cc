"""`adapters`, `tuners`, `finetune` and `phones`: a pretrained encoder sorts Banking77."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.workloads.banking import load_questions
from benchmarks.tasks.workloads.base import Batch, Weights, Workload, dirichlet_shares
from benchmarks.tasks.workloads.bert import WORDS, Bert
from m22_flwr.arrays import Array

_TOKENS = 16
_TEST_BATCH = 64
_LORA_RANK = 16
_HEAD_GAIN = 8


class _Intents(Workload):
    """The data, the pretrained weights, and a new linear head on their mean state."""

    def __init__(self, data_dir: Path, nodes: int, rng: np.random.Generator, encoder: str) -> None:
        from transformers import AutoTokenizer, BertModel  # Slow, and only these tasks need it.

        train, test = (load_questions(data_dir, split) for split in ("train", "test"))
        try:
            tokenizer = AutoTokenizer.from_pretrained(encoder)
            with torch.random.fork_rng():
                model = BertModel.from_pretrained(encoder)
        except (OSError, ValueError) as error:
            raise BenchmarkError(
                f"The encoder {encoder!r} cannot be loaded: {error}\n"
                "Give --encoder a BERT model's name on the Hugging Face hub, or its folder."
            ) from error
        intents = sorted({intent for _, intent in train + test})

        def encoded(questions: list[tuple[str, str]]) -> Batch:
            texts = [text for text, _ in questions]
            cut = tokenizer(texts, truncation=True, padding="max_length", max_length=_TOKENS)
            tokens = torch.tensor(cut["input_ids"]) * torch.tensor(cut["attention_mask"])
            return tokens, torch.tensor([intents.index(intent) for _, intent in questions])

        self._train, self._test = encoded(train), encoded(test[::2])
        self._shares = dirichlet_shares(self._train[1].numpy(), nodes, rng)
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
        head = nn.Linear(config.hidden_size, len(intents))
        self.initial = self._trained() | dict(head.state_dict(prefix="head."))

    def _trained(self) -> Weights:
        """The weights that travel beside the head."""
        return self._pretrained

    def draw(self, partition: int, size: int, rng: np.random.Generator) -> Batch:
        chosen = torch.from_numpy(rng.choice(self._shares[partition], size))
        return self._train[0][chosen], self._train[1][chosen]

    def test_batches(self) -> Iterator[Batch]:
        tokens, labels = self._test
        return zip(torch.split(tokens, _TEST_BATCH), torch.split(labels, _TEST_BATCH), strict=True)


class Adapters(_Intents):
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


class Finetune(_Intents):
    """Every weight is trained, without dropout. The head's output is magnified to keep pace."""

    table = WORDS

    @property
    def base(self) -> dict[str, Array]:
        return {name: weight.numpy() for name, weight in self._pretrained.items()}

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        return _HEAD_GAIN * _head(weights, self._bert.mean_state(weights, inputs, dropout=0))


def _head(weights: Weights, state: Tensor) -> Tensor:
    return functional.linear(state, weights["head.weight"], weights["head.bias"])
