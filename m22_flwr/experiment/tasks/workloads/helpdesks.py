"""The held-out task `helpdesks`: a GRU learns from scratch to sort Banking77's questions."""

import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from m22_flwr.experiment.tasks.workloads.intents import TOKENS, Banking

_PADDING, _UNKNOWN = 0, 1
_EMBEDDING, _WIDTH = 96, 128


class Helpdesks(Banking):
    """The vocabulary is that of the training questions."""

    alpha = 1

    def __init__(self, data_dir: Path, clients: int, rng: np.random.Generator) -> None:
        super().__init__(data_dir, clients, rng)
        train, test = (
            [re.findall(r"\w+", text.lower())[:TOKENS] for text in texts] for texts in self._texts
        )
        known = sorted({word for words in train for word in words})
        vocabulary = {word: index for index, word in enumerate(known, start=_UNKNOWN + 1)}

        def encoded(questions: list[list[str]]) -> Tensor:
            rows = ([vocabulary.get(word, _UNKNOWN) for word in words] for words in questions)
            return torch.tensor([row + [_PADDING] * (TOKENS - len(row)) for row in rows])

        self._train, self._test = (
            (encoded(train), self._labels[0]),
            (encoded(test), self._labels[1]),
        )
        self._use(_Classifier(max(vocabulary.values()) + 1, len(self._intents)))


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
