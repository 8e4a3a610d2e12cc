"""The task `speakers`: a small transformer predicts the next letter of Shakespeare's plays."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from torch import Tensor, nn
from torch.nn import functional

from m22_flwr.experiment.errors import DataError
from m22_flwr.experiment.tasks.workloads.base import data_file
from m22_flwr.experiment.tasks.workloads.poets import WINDOW, TextWorkload

_WIDTH, _HEADS, _LAYERS = 96, 4, 2


class Speakers(TextWorkload):
    """A client for each of the speakers with most text, whose last letters are the test set."""

    test_tokens = 1000

    def __init__(self, data_dir: Path, clients: int, rng: np.random.Generator) -> None:
        path = data_file(data_dir, "shakespeare.txt")
        plays = path.read_text(encoding="utf-8")
        texts = sorted(_lines_by_speaker(plays).values(), key=len, reverse=True)[:clients]
        if len(texts) < clients or len(texts[-1]) <= self.test_tokens + WINDOW:
            raise DataError(
                f"{path} needs {clients} speakers with over {self.test_tokens + WINDOW:,} letters "
                "each. A speech is a line 'NAME:', its text, and an empty line."
            )
        alphabet = {letter: index for index, letter in enumerate(sorted(set(plays)))}
        self._texts = [np.array([alphabet[letter] for letter in text]) for text in texts]
        self._use(_Transformer(len(alphabet)))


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
        self.letters, self.positions = nn.Embedding(letters, _WIDTH), nn.Embedding(WINDOW, _WIDTH)
        self.blocks = nn.Sequential(*(_Block() for _ in range(_LAYERS)))
        self.norm, self.head = nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, letters)

    def forward(self, inputs: Tensor) -> Tensor:
        x = self.blocks(self.letters(inputs) + self.positions.weight)
        scores: Tensor = self.head(self.norm(x))
        return scores.flatten(0, 1)
