"""BERT's forward pass on Hugging Face's weights, without the work that padding would cost."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from m22_flwr.experiment.tasks.workloads.base import Weights

WORDS = "embeddings.word_embeddings.weight"
LORA_SCALE = 2


@dataclass(frozen=True)
class Bert:
    """The sizes of an encoder. A linear layer uses `lora_A` and `lora_B` where it has them."""

    layers: int
    heads: int
    epsilon: float

    def mean_state(self, weights: Weights, tokens: Tensor, dropout: float) -> Tensor:
        """The last states of each row of `tokens`, averaged over those that are not padding, 0."""
        real = tokens != 0
        rows, positions = real.nonzero(as_tuple=True)
        # States are kept for real tokens only. Attention alone sees them in padded rows.
        padded = real.flatten().cumsum(0) - 1
        unpadded = rows * tokens.shape[1] + positions

        def linear(name: str, x: Tensor) -> Tensor:
            y = functional.linear(x, weights[f"{name}.weight"], weights[f"{name}.bias"])
            if f"{name}.lora_A" not in weights:
                return y
            low = functional.linear(x, weights[f"{name}.lora_A"])
            return torch.addmm(y, low, weights[f"{name}.lora_B"].T, alpha=LORA_SCALE)

        def norm(name: str, x: Tensor) -> Tensor:
            scale, shift = weights[f"{name}.LayerNorm.weight"], weights[f"{name}.LayerNorm.bias"]
            return functional.layer_norm(x, scale.shape, scale, shift, self.epsilon)

        def add_and_norm(name: str, x: Tensor, skipped: Tensor) -> Tensor:
            return norm(name, _drop(linear(f"{name}.dense", x), dropout) + skipped)

        def attend(name: str, x: Tensor) -> Tensor:
            parts = (linear(f"{name}.{part}", x) for part in ("query", "key", "value"))
            query, key, value = (
                part.index_select(0, padded).view(*tokens.shape, self.heads, -1).transpose(1, 2)
                for part in parts
            )
            seen = functional.scaled_dot_product_attention(
                query, key, value, real[:, None, None], dropout
            )
            return seen.transpose(1, 2).reshape(tokens.numel(), -1).index_select(0, unpadded)

        x = weights[WORDS].index_select(0, tokens[real])
        x = x + weights["embeddings.position_embeddings.weight"].index_select(0, positions)
        x = x + weights["embeddings.token_type_embeddings.weight"][0]
        x = _drop(norm("embeddings", x), dropout)
        for number in range(self.layers):
            layer = f"encoder.layer.{number}"
            x = add_and_norm(f"{layer}.attention.output", attend(f"{layer}.attention.self", x), x)
            wide = functional.gelu(linear(f"{layer}.intermediate.dense", x))
            x = add_and_norm(f"{layer}.output", wide, x)
        sums = x.new_zeros(len(tokens), x.shape[1]).index_add(0, rows, x)
        return sums / real.sum(1, keepdim=True)


def _drop(x: Tensor, share: float) -> Tensor:
    return functional.dropout(x, share) if share else x
