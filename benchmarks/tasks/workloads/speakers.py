"""The task `speakers`: a small transformer predicts the next letter of Shakespeare's plays."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.workloads.base import Batch, Weights, Workload, data_file, windows

_WINDOW = 32
_TEST_LETTERS = 1000
_WIDTH, _HEADS, _LAYERS = 96, 4, 2


class Speakers(Workload):
    """A node for each of the speakers with most text, whose last letters are the test set."""

    def __init__(self, data_dir: Path, nodes: int) -> None:
        path = data_file(data_dir, "shakespeare.txt")
        plays = path.read_text(encoding="utf-8")
        texts = sorted(_lines_by_speaker(plays).values(), key=len, reverse=True)[:nodes]
        if len(texts) < nodes or len(texts[-1]) <= _TEST_LETTERS + _WINDOW:
            raise BenchmarkError(
                f"{path} needs {nodes} speakers with over {_TEST_LETTERS + _WINDOW:,} letters "
                "each. A speech is a line 'NAME:', its text, and an empty line."
            )
        alphabet = {letter: index for index, letter in enumerate(sorted(set(plays)))}
        self._texts = [np.array([alphabet[letter] for letter in text]) for text in texts]
        self._model = _Transformer(len(alphabet))
        self.initial = dict(self._model.state_dict())

    def draw(self, partition: int, size: int, rng: np.random.Generator) -> Batch:
        text = self._texts[partition][:-_TEST_LETTERS]
        return windows(text, rng.integers(len(text) - _WINDOW, size=size), _WINDOW)

    def test_batches(self) -> Iterator[Batch]:
        starts = np.arange(0, _TEST_LETTERS - _WINDOW, _WINDOW)
        return (windows(text[-_TEST_LETTERS:], starts, _WINDOW) for text in self._texts)

    def outputs(self, weights: Weights, inputs: Tensor, *, training: bool) -> Tensor:
        scores: Tensor = torch.func.functional_call(self._model, weights, inputs, tie_weights=False)
        return scores.flatten(0, 1)


def _lines_by_speaker(plays: str) -> dict[str, str]:
    lines: dict[str, str] = defaultdict(str)
    for speech in plays.split("\n\n"):
        speaker, _, text = speech.strip("\n").partition(":\n")
        if text:
            lines[speaker] += text + "\n"
    return lines


class _Block(nn.Module):
    """A pre-norm layer. It spares the transposes that `nn.TransformerEncoderLayer` trains with."""

    def __init__(self) -> None:
        super().__init__()
        self.norm1, self.norm2 = nn.LayerNorm(_WIDTH), nn.LayerNorm(_WIDTH)
        self.attend, self.mix = nn.Linear(_WIDTH, 3 * _WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.widen, self.narrow = nn.Linear(_WIDTH, 4 * _WIDTH), nn.Linear(4 * _WIDTH, _WIDTH)

    def forward(self, x: Tensor) -> Tensor:
        heads = self.attend(self.norm1(x)).unflatten(2, (3, _HEADS, -1))
        query, key, value = (part.transpose(1, 2) for part in heads.unbind(2))
        seen = functional.scaled_dot_product_attention(query, key, value, is_causal=True)
        x = x + self.mix(seen.transpose(1, 2).flatten(2))
        output: Tensor = x + self.narrow(self.widen(self.norm2(x)).relu())
        return output


class _Transformer(nn.Module):
    def __init__(self, letters: int) -> None:
        super().__init__()
        self.letters, self.positions = nn.Embedding(letters, _WIDTH), nn.Embedding(_WINDOW, _WIDTH)
        self.blocks = nn.Sequential(*(_Block() for _ in range(_LAYERS)))
        self.norm, self.head = nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, letters)

    def forward(self, inputs: Tensor) -> Tensor:
        x = self.blocks(self.letters(inputs) + self.positions.weight)
        scores: Tensor = self.head(self.norm(x))
        return scores
