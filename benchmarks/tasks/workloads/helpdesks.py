"""The held-out task `helpdesks`: a GRU learns from scratch to sort Banking77's questions."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.tasks.workloads.banking import load_questions
from benchmarks.tasks.workloads.base import Batch, Weights, Workload, dirichlet_shares

_WORDS = 16
_PADDING, _UNKNOWN = 0, 1
_EMBEDDING, _WIDTH = 96, 128
_TEST_BATCH = 256


class Helpdesks(Workload):
    """The vocabulary is that of the training questions. Intents are split by Dirichlet(1)."""

    def __init__(self, data_dir: Path, nodes: int, rng: np.random.Generator) -> None:
        train, test = load_questions(data_dir, "train"), load_questions(data_dir, "test")
        intents = sorted({intent for _, intent in train + test})
        known = sorted({word for text, _ in train for word in _words(text)})
        vocabulary = {word: index for index, word in enumerate(known, start=_UNKNOWN + 1)}
        self._train = _encoded(train, vocabulary, intents)
        self._test = _encoded(test, vocabulary, intents)
        self._shares = dirichlet_shares(self._train[1].numpy(), nodes, rng, alpha=1)
        self._model = _Classifier(max(vocabulary.values()) + 1, len(intents))
        self.initial = dict(self._model.state_dict())

    def draw(self, partition: int, size: int, rng: np.random.Generator) -> Batch:
        chosen = torch.from_numpy(rng.choice(self._shares[partition], size))
        return self._train[0][chosen], self._train[1][chosen]

    def test_batches(self) -> Iterator[Batch]:
        tokens, labels = self._test
        return zip(torch.split(tokens, _TEST_BATCH), torch.split(labels, _TEST_BATCH), strict=True)

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        logits: Tensor = torch.func.functional_call(self._model, weights, inputs, tie_weights=False)
        return logits


def _words(text: str) -> list[str]:
    return re.findall(r"\w+", text.lower())[:_WORDS]


def _encoded(
    questions: list[tuple[str, str]], vocabulary: dict[str, int], intents: list[str]
) -> Batch:
    rows = []
    for text, _ in questions:
        tokens = [vocabulary.get(word, _UNKNOWN) for word in _words(text)]
        rows.append(tokens + [_PADDING] * (_WORDS - len(tokens)))
    return torch.tensor(rows), torch.tensor([intents.index(intent) for _, intent in questions])


class _Classifier(nn.Module):
    """A linear head on the largest value that each unit of a GRU takes over the words."""

    def __init__(self, words: int, intents: int) -> None:
        super().__init__()
        self.words = nn.Embedding(words, _EMBEDDING)
        self.gru = nn.GRU(_EMBEDDING, _WIDTH, batch_first=True)
        self.head = nn.Linear(_WIDTH, intents)

    def forward(self, tokens: Tensor) -> Tensor:
        states, _ = self.gru(self.words(tokens))
        # No state of a GRU is below -1, so padding is never the largest.
        states = states.masked_fill((tokens == _PADDING).unsqueeze(2), -1)
        logits: Tensor = self.head(states.amax(1))
        return logits
