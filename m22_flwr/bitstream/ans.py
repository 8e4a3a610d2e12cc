"""The ANS coder: constriction's where it is installed, or else the same in plain Python.

Both write the same bytes. constriction has no wheel for ARM Linux. spec/payload.md has the coder.
"""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from m22_flwr.arrays import Array

try:
    import constriction
except ImportError:
    constriction = None

#: The frequencies of a probability table sum to this.
TABLE_TOTAL = 1 << 24
_PRECISION, _WORD = 24, 32
_REMAINDER, _LOW_WORD = TABLE_TOTAL - 1, (1 << _WORD) - 1
# The plain coder turns so many symbols into a list at a time.
_CHUNK = 1 << 16


def encode(runs: Sequence[tuple[Array, Array]]) -> Array:
    """The 32-bit words from which a decoder reads these (symbols, frequencies), in this order."""
    if constriction is None:
        return _encode_plainly(runs)
    coder = constriction.stream.stack.AnsCoder()
    for symbols, frequencies in reversed(runs):
        coder.encode_reverse(symbols.astype(np.int32), _model(frequencies))
    words: Array = coder.get_compressed()
    return words


def decoder(words: Array) -> "_PlainDecoder | _RustDecoder":
    """A reader of the words of `encode`."""
    return _PlainDecoder(words) if constriction is None else _RustDecoder(words)


def _model(frequencies: Array) -> Any:
    # constriction gives each symbol 1 and shares the rest out in proportion. These weights sum to
    # exactly that rest, so its table is exactly ours and nothing is rounded.
    weights = (frequencies - 1).astype(np.float64)
    return constriction.stream.model.Categorical(weights, perfect=False)


class _RustDecoder:
    def __init__(self, words: Array) -> None:
        self._coder = constriction.stream.stack.AnsCoder(words)

    def decode(self, count: int, frequencies: Array) -> Array:
        symbols: Array = self._coder.decode(_model(frequencies), count)
        return symbols

    def is_empty(self) -> bool:
        return bool(self._coder.is_empty())


def _encode_plainly(runs: Sequence[tuple[Array, Array]]) -> Array:
    state, words = 0, []
    for symbols, frequencies in reversed(runs):
        sizes = frequencies.tolist()
        starts = accumulate(sizes, initial=0)
        table = [(f, c, f << (2 * _WORD - _PRECISION)) for f, c in zip(sizes, starts, strict=False)]
        for at in reversed(range(0, len(symbols), _CHUNK)):
            for size, start, full in map(
                table.__getitem__, symbols[at : at + _CHUNK][::-1].tolist()
            ):
                if state >= full:
                    words.append(state & _LOW_WORD)
                    state >>= _WORD
                state = (state // size << _PRECISION) + state % size + start
    while state:
        words.append(state & _LOW_WORD)
        state >>= _WORD
    return np.array(words, np.uint32)


class _PlainDecoder:
    def __init__(self, words: Array) -> None:
        self._words: list[int] = words.tolist()
        self._state = self._words.pop() if self._words else 0

    def decode(self, count: int, frequencies: Array) -> Array:
        sizes, state, words = frequencies.tolist(), self._state, self._words
        ends = list(accumulate(sizes))
        starts, symbols = [0, *ends], bytearray(count)
        for place in range(count):
            if state <= _LOW_WORD and words:
                state = state << _WORD | words.pop()
            symbols[place] = symbol = bisect_right(ends, remainder := state & _REMAINDER)
            state = (state >> _PRECISION) * sizes[symbol] + remainder - starts[symbol]
        self._state = state
        return np.frombuffer(symbols, np.uint8).astype(np.int32)

    def is_empty(self) -> bool:
        return not (self._state or self._words)
