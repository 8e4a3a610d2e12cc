"""Low-rank adapters, as in LoRA (Hu and others, arXiv 2106.09685).

An adapter adds B · A to a frozen matrix. A starts at random and B at zero, so B's own size says
nothing of how much error it tolerates. That is judged beside A.
"""

import math
from itertools import pairwise

from m22_flwr.arrays import Layout
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.codecs.tensors.inputs import computable
from m22_flwr.codecs.tensors.measures import energy, head
from m22_flwr.store.lazy import Stream, Tensor

# So many values tell a tensor's size to about 2%.
_SAMPLE = 2048
# Other layers form such pairs too, but they are less than this share of a model.
_LEAST_SHARE = 3 / 4


def factor_pairs(model: Layout) -> dict[str, str]:
    """The name of A for that of each B, by shapes alone. Empty unless most of the model is such."""
    pairs: dict[str, str] = {}
    for (first, a), (second, b) in pairwise(model.items()):
        are_matrices = all(t.ndim == 2 and t.size and is_float(t.dtype) for t in (a, b))
        if are_matrices and first not in pairs and _share_a_narrow_side(a.shape, b.shape):
            pairs[second] = first
    values = sum(model[a].size + model[b].size for b, a in pairs.items())
    return pairs if values >= _LEAST_SHARE * float_count(model) else {}


def are_adapters(model: Stream) -> bool:
    """Whether its pairs are surely adapters: by their names, or since each B is still zero."""
    pairs = factor_pairs(model)
    return bool(pairs) and all("lora" in b.lower() or not _size(model[b]) for b in pairs)


def partner_sizes(model: Stream) -> dict[str, float]:
    """For each B, the root mean square of its A."""
    return {b: _size(model[a]) for b, a in factor_pairs(model).items()}


def _share_a_narrow_side(a: tuple[int, ...], b: tuple[int, ...]) -> bool:
    """torch has A as rank × inputs and B as outputs × rank. JAX and Keras transpose both."""
    rank = min(*a, *b)
    is_shared = rank == a[0] == b[1] or rank == a[1] == b[0]
    return is_shared and 2 * rank <= max(a)


def _size(tensor: Tensor) -> float:
    seen = computable(head(tensor, _SAMPLE))
    square = energy(seen) / len(seen)
    return math.sqrt(square) if math.isfinite(square) else 0.0
