"""Tensors of a few distinct values, or of whole numbers. They can travel exactly at little cost."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.arrays import read_integers, read_naturals, write_integers, write_naturals
from m22_flwr.bitstream.layout import from_bytes, to_bytes
from m22_flwr.bitstream.stream import Reader, Writer, require
from m22_flwr.codecs.tensors.inputs import is_moderate
from m22_flwr.codecs.tensors.measures import sample

_MOST_LEVELS = 64
_VALUES_A_LEVEL = 8
_SAMPLE = 256
# Above this, every float32 is a whole number.
_LARGEST_WHOLE = 1 << 23


@dataclass(frozen=True)
class Palette:
    """The ascending `levels` of a tensor, in its own dtype. With none, all whole numbers."""

    levels: Array

    @classmethod
    def of(cls, tensor: Array) -> Self | None:
        """The palette of a floating-point tensor, if it has one."""
        seen = sample(tensor, _SAMPLE)
        most = min(max(tensor.size // _VALUES_A_LEVEL, 1), _MOST_LEVELS)
        # A set counts each NaN as a value of its own. Most tensors fail on their first values.
        is_varied = is_moderate(seen) and len(set(seen[: most + 1].tolist())) > most
        is_likely = not is_varied and len(_distinct(seen)) <= most
        if is_likely and len(levels := _distinct(tensor)) <= most:
            return cls(levels)
        is_whole = float(seen[0]).is_integer() and _is_whole(seen) and _is_whole(tensor)
        return cls(seen[:0]) if is_whole else None

    def snap(self, tensor: Array) -> None:
        """Move each value to its nearest level."""
        if not len(self.levels):
            np.rint(tensor, out=tensor)
            return
        levels = self.levels.astype(np.float64)
        tensor[...] = levels[np.searchsorted(levels[1:] / 2 + levels[:-1] / 2, tensor)]

    def write(self, out: Writer) -> None:
        out.natural(len(self.levels))
        out.flags(np.unpackbits(np.frombuffer(to_bytes(self.levels), np.uint8)))

    @classmethod
    def read(cls, source: Reader, like: Array) -> Self:
        levels = np.empty(source.natural(most=_MOST_LEVELS), like.dtype)
        data = np.packbits(source.flags(8 * levels.nbytes)).tobytes()
        return cls(from_bytes(data, {"": levels})[""])

    def write_values(self, out: Writer, tensor: Array, reference: Array | None) -> None:
        """Each value's level, counted from 1; or 0 where the reference has the value already."""
        if not len(self.levels):
            write_integers(out, tensor.ravel().astype(np.int32))
        elif len(self.levels) > 1:
            places = 1 + np.searchsorted(self.levels.astype(np.float64), tensor.astype(np.float64))
            is_kept = tensor == reference if reference is not None else np.zeros((), bool)
            write_naturals(out, (places * ~is_kept if is_kept.mean() > 0.5 else places).ravel())

    def read_values(self, source: Reader, like: Array, reference: Array | None) -> Array:
        if not len(self.levels):
            return read_integers(source, like.size).astype(like.dtype).reshape(like.shape)
        if len(self.levels) == 1:
            return np.full(like.shape, self.levels[0], like.dtype)
        places = read_naturals(source, like.size).reshape(like.shape)
        require(places.max(initial=0) <= len(self.levels), "a level is unknown")
        require(reference is not None or places.all(), "a level has no reference")
        tensor = np.asarray(self.levels[places - 1], like.dtype)
        if reference is not None:
            np.copyto(tensor, reference, "unsafe", places == 0)
        return tensor


def _distinct(tensor: Array) -> Array:
    levels: Array = np.unique(tensor.astype(np.float64) if tensor.itemsize < 4 else tensor)
    return levels.astype(tensor.dtype)


def _is_whole(tensor: Array) -> bool:
    return bool(
        np.all(np.abs(tensor) < np.float32(_LARGEST_WHOLE)) and np.all(tensor == np.rint(tensor))
    )
