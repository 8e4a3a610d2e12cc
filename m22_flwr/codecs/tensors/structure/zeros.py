"""A tensor's exact zeros, as pruning leaves them: a cheap guess, and where that is wrong."""

from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.arrays import read_positions, write_positions
from m22_flwr.bitstream.stream import Reader, Writer, require

#: Fewer zeros than this share are chance.
FEW_ZEROS = 1e-4
_NOWHERE = np.zeros(0, np.int64)


class Guess(IntEnum):
    #: Where the reference's magnitude is at most a threshold. With 0, the zeros that were kept.
    SMALL = 0
    #: Whole rows and columns, as of dead units.
    LINES = 1


class Zeros(NamedTuple):
    """Zero where the guess says so, but for `spared`; and in `added`. Both are flat positions."""

    guess: Guess
    threshold: float = 0.0
    lines: tuple[Array, Array] = (_NOWHERE, _NOWHERE)
    added: Array = _NOWHERE
    spared: Array = _NOWHERE

    @classmethod
    def descriptions(cls, zero: Array, reference: Array | None, *, shared: bool) -> list[Self]:
        """Exact descriptions of the mask `zero`, the one with the fewest exceptions first.

        A threshold above 0 needs a reference that is `shared`: the same at both ends.
        """
        matrix = _matrix(zero)
        lines = np.flatnonzero(matrix.all(axis=1)), np.flatnonzero(matrix.all(axis=0))
        guesses = [cls(Guess.LINES, lines=lines)]
        if reference is not None:
            if np.array_equal(zero, reference == 0):
                return [cls(Guess.SMALL)]
            guesses.append(cls(Guess.SMALL))
            if shared:
                last = np.count_nonzero(zero) - 1
                threshold = np.partition(np.abs(reference).ravel(), last)[last].astype(np.float32)
                guesses += [cls(Guess.SMALL, float(threshold))] * bool(np.isfinite(threshold))
        found = []
        for each in guesses:
            guessed = each._guessed(zero.shape, reference)
            wrong = np.flatnonzero(zero & ~guessed), np.flatnonzero(guessed & ~zero)
            found.append(cls(each.guess, each.threshold, each.lines, *wrong))
        return sorted(found, key=lambda each: len(each.added) + len(each.spared))

    def without_additions(self) -> Self:
        """The zeros that the guess finds, which is cheaper than all of them."""
        return self._replace(added=_NOWHERE)

    def impose(self, tensor: Array, reference: Array | None) -> None:
        zero = self._guessed(tensor.shape, reference)
        zero.flat[self.added], zero.flat[self.spared] = True, False
        tensor[zero] = 0

    def write(self, out: Writer, shape: tuple[int, ...]) -> None:
        out.flag(self.guess is Guess.LINES)
        if self.guess is Guess.LINES:
            for positions, size in zip(self.lines, _sides(shape), strict=True):
                write_positions(out, positions, size)
        else:
            out.flag(self.threshold > 0)
            if self.threshold:
                out.float32(self.threshold)
        for positions in (self.added, self.spared):
            out.flag(len(positions) > 0)
            if len(positions):
                write_positions(out, positions, int(np.prod(shape)))

    @classmethod
    def read(cls, source: Reader, shape: tuple[int, ...]) -> Self:
        guess, threshold, lines = Guess(source.flag()), 0.0, (_NOWHERE, _NOWHERE)
        if guess is Guess.LINES:
            rows, columns = (read_positions(source, size) for size in _sides(shape))
            lines = rows, columns
        elif source.flag():
            threshold = source.float32()
        size = int(np.prod(shape))
        added, spared = (read_positions(source, size) if source.flag() else _NOWHERE for _ in "as")
        return cls(guess, threshold, lines, added, spared)

    def _guessed(self, shape: tuple[int, ...], reference: Array | None) -> Array:
        if self.guess is Guess.SMALL:
            require(reference is not None, "a mask has no reference")
            assert reference is not None
            return np.array(np.abs(reference) <= np.float64(self.threshold), order="C")
        zero = np.zeros(_sides(shape), bool)
        zero[self.lines[0]] = zero[:, self.lines[1]] = True
        return zero.reshape(shape)


def _sides(shape: tuple[int, ...]) -> tuple[int, int]:
    return (shape[0], int(np.prod(shape[1:]))) if len(shape) > 1 else (1, int(np.prod(shape)))


def _matrix(tensor: Array) -> Array:
    return tensor.reshape(_sides(tensor.shape))
