"""What a tensor keeps through a lossy codec: symmetry, a range, its levels, zeros and extremes.

The encoder finds it in the tensor, and the decoder imposes it on what it decoded.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.bitstream.stream import Reader, Writer, require
from m22_flwr.codecs.tensors.extremes import extremes, is_finite
from m22_flwr.codecs.tensors.inputs import peak
from m22_flwr.codecs.tensors.measures import sample
from m22_flwr.codecs.tensors.structure.palette import Palette
from m22_flwr.codecs.tensors.structure.patch import Patch
from m22_flwr.codecs.tensors.structure.zeros import Zeros

_SAMPLE = 1024
# Rounding, even in 16 bits or by an inverse, moves a matrix's entries by less than this share.
_ROUNDING = 0.01
# Entries this far below the diagonal are rounding themselves, in single precision.
_NEGLIGIBLE = 1e-6


@dataclass
class Structure:
    #: 1 if the tensor equals its transpose in the last two axes, −1 if that negated, or 0.
    symmetry: int = 0
    bounds: tuple[float, float] | None = None
    palette: Palette | None = None
    zeros: Zeros | None = None
    #: The reference's extreme values are still in their places.
    keeps_extremes: bool = False
    #: From version 4.
    patch: Patch | None = None

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def impose(self, tensor: Array, reference: Array | None) -> None:
        """Change `tensor` in place."""
        if self.symmetry:
            tensor[...] = tensor / 2 + tensor.mT * (self.symmetry / 2)
        if self.bounds:
            np.clip(tensor, *self.bounds, out=tensor)
        if self.palette:
            self.palette.snap(tensor)
        if self.zeros:
            self.zeros.impose(tensor, reference)
        if self.keeps_extremes:
            require(reference is not None, "extremes have no reference")
            assert reference is not None
            np.copyto(tensor, reference, "unsafe", extremes(reference))
        if self.patch:
            self.patch.impose(tensor)

    def write(self, out: Writer, shape: tuple[int, ...]) -> None:
        out.integer(self.symmetry)
        for each in (self.bounds, self.palette, self.zeros, self.keeps_extremes):
            out.flag(bool(each))
        for bound in self.bounds or ():
            out.float32(bound)
        if self.palette:
            self.palette.write(out)
        if self.zeros:
            self.zeros.write(out, shape)
        out.flag(bool(self.patch))
        if self.patch:
            self.patch.write(out, shape[0])

    @classmethod
    def read(cls, source: Reader, like: Array, version: int) -> Self:
        symmetry = source.integer(most=1)
        require(not symmetry or _is_square(like), "a tensor cannot be symmetric")
        has_bounds, has_palette, has_zeros, keeps_extremes = (source.flag() for _ in range(4))
        found = cls(
            symmetry,
            (source.float32(), source.float32()) if has_bounds else None,
            Palette.read(source, like) if has_palette else None,
            Zeros.read(source, like.shape) if has_zeros else None,
            keeps_extremes,
        )
        if version >= 4 and source.flag():
            found.patch = Patch.read(source, like)
            require(like.ndim == 1 and is_finite(found.patch.values), "a patch does not fit")
        return found


def symmetry_of(tensor: Array) -> int:
    if not (_is_square(tensor) and tensor.size):
        return 0
    first = tensor[(0,) * (tensor.ndim - 2)]
    for sign in (1, -1):
        is_likely = first[0, 1] == sign * first[1, 0] and np.array_equal(
            first[0], sign * first[:, 0]
        )
        if is_likely and np.array_equal(tensor, sign * tensor.mT):
            return sign
    return 0


def covariance_group(model: Tensors) -> set[str]:
    """The semidefinite matrices, and the tensors that their inverses are likely to multiply.

    Noise would make a matrix indefinite. Its inverse magnifies an error in its mean, its weight or
    the right-hand side of its system. Those are told by their shapes, and cost little beside it.
    """
    matrices = {n: t for n, t in model.items() if is_float(t.dtype) and looks_semidefinite(t)}
    used = [tensor for tensor in matrices.values() if tensor.any()]
    shapes = {tensor.shape[:-axes] for tensor in used for axes in (1, 2)}
    group = {name for name, tensor in model.items() if name in matrices or tensor.shape in shapes}
    sides = {tensor.shape[-1] for tensor in used}
    beside = {n: t for n, t in model.items() if n not in group and sides.intersection(t.shape)}
    # A network's weights may have such a side too, but are far larger together.
    return group | beside.keys() if float_count(beside) <= sum(t.size for t in used) else group


def looks_semidefinite(tensor: Array) -> bool:
    """True for every symmetric, positive semidefinite matrix or stack of them, within rounding.

    It tests the minors of order 1 and 2, which few other tensors pass. An ordinary weight fails on
    its first row, so it is never read whole.
    """
    if not (_is_square(tensor) and tensor.size):
        return False
    first = tensor[(0,) * (tensor.ndim - 2)]
    if not _are_mirrored(first[0, 1:], first[1:, 0], float(first.diagonal().max())):
        return False
    diagonals = tensor.diagonal(axis1=-2, axis2=-1).astype(np.float64)
    slack = _ROUNDING * diagonals.max(axis=-1, keepdims=True)
    if not (diagonals >= -slack).all():
        return False
    roots = np.sqrt(diagonals + slack)
    if not (np.abs(tensor) <= roots[..., :, None] * roots[..., None, :]).all():
        return False
    above = ~np.tri(tensor.shape[-1], dtype=bool)
    return _are_mirrored(tensor[..., above], tensor.mT[..., above], float(diagonals.max()))


def _are_mirrored(upper: Array, lower: Array, diagonal: float) -> bool:
    """Judged beside the entries themselves: a weight near the identity is not symmetric."""
    gap = peak(upper.astype(np.float64) - lower.astype(np.float64))
    return gap <= _ROUNDING * peak(upper) + _NEGLIGIBLE * diagonal


def bounds_of(tensor: Array, low: float, high: float) -> tuple[float, float] | None:
    """The range to which a tensor from `low` to `high` is held, if it shows signs of one.

    Any tensor has a least and a greatest value, but to clip to those would bias an unbiased codec.
    """
    if low >= 0 and 0.5 < high <= 1:
        return 0.0, 1.0
    if low < 0 >= high:
        return float(np.finfo(np.float32).min), 0.0
    seen, width = sample(tensor, _SAMPLE), high - low
    if _crowds(high - seen, width) or (low and _crowds(seen - low, width)):
        return _inward(low, 1), _inward(high, -1)
    return (-1.0, 1.0) if low >= -1 and high <= 1 and min(-low, high) > 0.9 else None


def _crowds(distances: Array, width: float) -> bool:
    """Whether values pile up at an end of their range, as clipping and squashing make them.

    Uniform weights, which torch draws by default, are no denser there than further in.
    """
    at_end = int(np.count_nonzero(distances <= width / 64))
    if at_end <= 2 + len(distances) // 128:
        return False
    further_in = (int(np.count_nonzero(distances <= width / 4)) - at_end) / 15
    return at_end > 2 + 2.5 * further_in


def _inward(bound: float, direction: int) -> float:
    """The nearest float32 on the inner side of `bound`."""
    near = np.float32(bound)
    is_outside = (float(near) - bound) * direction < 0
    return float(np.nextafter(near, np.float32(direction * np.inf)) if is_outside else near)


def _is_square(tensor: Array) -> bool:
    return tensor.ndim > 1 and tensor.shape[-1] == tensor.shape[-2] > 1
