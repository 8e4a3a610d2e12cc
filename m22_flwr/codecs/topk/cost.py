"""The K that a budget buys, guessed so well that a body is seldom coded twice."""

import numpy as np

from m22_flwr.bitstream.arrays import guess_positions_bits
from m22_flwr.codecs.topk.selection import Selector

# A tensor's count, its levels and its table of values take about so many bits.
_BITS_A_TENSOR = 120
_MOST_CORRECTIONS = 4
# A correction by less than this share leaves an error far below the budget's slack.
_SMALL_CORRECTION = 0.03


def densest(bits: int) -> float:
    """Past this share of the values, positions get cheaper faster than values get dearer."""
    return 1 - 1 / (2.0**bits + 1)


def count_for(selector: Selector, bits: int, size: float) -> int:
    """About the K whose body has `size` bytes, at so many `bits` for each kept value.

    The paper's cost, log2 C(d, K) + K·bits, is that of positions drawn at random. Real ones cluster
    and cost less. So the formula's K is corrected by what its own positions would take.
    """
    density = np.geomspace(1e-9, densest(bits), 512)
    entropy = -density * np.log2(density) - (1 - density) * np.log2(1 - density)
    counts, costs = selector.size * density, selector.size * (entropy + density * bits)
    count = float(np.interp(8 * size, costs, counts, right=selector.size))
    for _ in range(_MOST_CORRECTIONS):
        if not 1 <= count <= min(counts[-1], selector.nonzero):
            break
        kept, taken = _guess(selector, round(count), bits)
        cost = 8 * size * np.interp(kept, counts, costs) / taken
        before, count = count, float(np.interp(cost, costs, counts, right=selector.size))
        if abs(count - before) < _SMALL_CORRECTION * before:
            break
    return round(count)


def _guess(selector: Selector, count: int, bits: int) -> tuple[int, float]:
    """A K near `count`, and about the bits that it takes."""
    kept, taken = 0, 0.0
    for tensor, positions in zip(selector.tensors, selector.roughly_largest(count), strict=True):
        if len(positions):
            kept += len(positions)
            taken += guess_positions_bits(positions, tensor.size) + _BITS_A_TENSOR
    return kept, taken + kept * bits
