"""The model, its training and its evaluation. Nothing here knows about M22."""

import torch
from flwr.app import ArrayRecord
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from tickets.data import PHRASES

BATCH_SIZE = 16


class Classifier:
    """A pretrained encoder with a new head. All of its weights are trained and sent."""

    def __init__(self, name: str) -> None:
        self.tokenizer = AutoTokenizer.from_pretrained(name)
        self.net = AutoModelForSequenceClassification.from_pretrained(name, num_labels=len(PHRASES))

    def to_arrays(self) -> ArrayRecord:
        # NumPy has no bfloat16. load_state_dict casts back, and M22's budget counts values.
        state = self.net.state_dict()
        return ArrayRecord(
            {k: v.float() if v.dtype == torch.bfloat16 else v for k, v in state.items()}
        )

    def load(self, arrays: ArrayRecord) -> None:
        self.net.load_state_dict(arrays.to_torch_state_dict())

    def train(self, texts: list[str], labels: list[int]) -> None:
        self.net.train()
        optimizer = torch.optim.Adam(self.net.parameters(), lr=1e-4)
        for start in range(0, len(texts), BATCH_SIZE):
            batch = slice(start, start + BATCH_SIZE)
            inputs = self.tokenizer(texts[batch], padding=True, return_tensors="pt")
            optimizer.zero_grad()
            self.net(**inputs, labels=torch.tensor(labels[batch])).loss.backward()
            optimizer.step()

    @torch.no_grad()
    def accuracy(self, texts: list[str], labels: list[int]) -> float:
        self.net.eval()
        logits = self.net(**self.tokenizer(texts, padding=True, return_tensors="pt")).logits
        return (logits.argmax(dim=1) == torch.tensor(labels)).float().mean().item()
