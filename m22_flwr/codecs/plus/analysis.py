"""From weight tensors to classes of coefficients and back, and the side section that says how."""

from dataclasses import dataclass, replace

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.stream import Reader, Writer, require
from m22_flwr.codecs.plus.basis import Basis, choose_basis, most_vectors, read_bases, write_bases
from m22_flwr.codecs.plus.cubes import MOST_FOLD, Cube, adapted, cubes_of
from m22_flwr.codecs.plus.scales import CLASSES, Scales, choose_scales, read_scales, write_scales
from m22_flwr.codecs.plus.spectrum import Spectrum, spectrum_of
from m22_flwr.codecs.plus.water import Profile, water_level

#: float32 cannot resolve an error much below this, with the largest value at about 1.
LEAST_LEVEL = 2.0**-40
_MOST_TAP_VECTORS = 16
SPEND = 1.0
RANK = 4


@dataclass(frozen=True)
class Transform:
    """All that the decoder must know of one cube."""

    cube: Cube
    bases: list[Basis]
    scales: Scales


def analyse(weights: Tensors, scale: float, bits: float) -> tuple[list[Transform], list[Array]]:
    """Transforms fit for a budget of `bits`, and the classes of the weights times `scale`."""
    cubes = [c for c in cubes_of(weights) if any(weights[name].any() for name in c.names)]
    cubes = [adapted(cube, weights) for cube in cubes]
    arrays = [cube.gather(weights, scale) for cube in cubes]
    spectra = [[spectrum_of(a, axis, _rank(a.shape, axis)) for axis in range(3)] for a in arrays]
    level = max(_expected_level(spectra, SPEND * bits), LEAST_LEVEL)

    transforms = []
    for cube, array, axes in zip(cubes, arrays, spectra, strict=True):
        bases = _choose_bases(axes, level)
        for axis, basis in enumerate(bases):
            basis.apply(array, axis)
        scales = choose_scales(array, [len(basis) for basis in bases], level)
        transforms.append(Transform(cube, bases, scales))

    del array
    sorting = Sorting(transforms)
    for index in reversed(range(len(arrays))):
        sorting.store(index, arrays.pop())
    return transforms, sorting.classes


def synthesise(transforms: list[Transform], sorting: "Sorting", like: Tensors) -> dict[str, Array]:
    """The tensors whose coefficients `sorting` holds."""
    tensors = {}
    for index, transform in enumerate(transforms):
        array = sorting.load(index).reshape(transform.cube.shape)
        for axis, basis in enumerate(transform.bases):
            basis.apply(array, axis, inverse=True)
        tensors |= transform.cube.scatter(array, like)
    return tensors


def _rank(shape: tuple[int, ...], axis: int) -> int:
    """How many eigenvectors are worth looking for."""
    most = most_vectors(shape, axis)
    if axis == 0:
        return min(most, _MOST_TAP_VECTORS)
    # Once a matrix's short side is rotated, its strong slices are the other side's eigenvectors.
    if shape[0] == 1 and (shape[axis], axis) > (shape[3 - axis], 3 - axis):
        return 0
    return min(most, 64 + shape[axis] // RANK)


def _expected_level(spectra: list[list[Spectrum]], bits: float) -> float:
    variances, counts = [], []
    for taps, rows, columns in spectra:
        plane, depth = (
            Profile.across(taps.variances(), columns.variances()),
            Profile.of(rows.variances()),
        )
        variances.append(np.outer(plane.variances, depth.variances).ravel())
        counts.append(np.outer(plane.counts, depth.counts).ravel())
    return water_level(np.concatenate(variances), np.concatenate(counts), bits)


def _choose_bases(axes: list[Spectrum], level: float) -> list[Basis]:
    """One axis after another, each in view of what the others will have gathered."""
    variances = [axes[0].variances(), axes[1].diagonal, axes[2].diagonal]
    bases = {}
    for axis in (1, 2, 0):
        others = Profile.across(*(v for a, v in enumerate(variances) if a != axis))
        bases[axis] = choose_basis(axes[axis], others, level, axis)
        variances[axis] = axes[axis].variances(len(bases[axis]))
    return [bases[axis] for axis in range(3)]


class Sorting:
    """Where each block of each cube lies among the classes."""

    def __init__(self, transforms: list[Transform]) -> None:
        sizes = [0] * CLASSES
        self._cubes = []
        for transform in transforms:
            row_order, column_order, blocks = transform.scales.blocks()
            placed = []
            for number, rows, columns in blocks:
                size = (rows.stop - rows.start) * (columns.stop - columns.start)
                placed.append((number, slice(sizes[number], sizes[number] + size), rows, columns))
                sizes[number] += size
            self._cubes.append((row_order, column_order, placed))
        self.classes = [np.zeros(size, np.float32) for size in sizes]

    def store(self, index: int, cube: Array) -> None:
        row_order, column_order, placed = self._cubes[index]
        matrix, band, band_rows = cube.reshape(len(row_order), -1), cube, None
        for number, place, rows, columns in placed:
            if rows != band_rows:
                band, band_rows = matrix[row_order[rows]], rows
            target = self.classes[number][place].reshape(len(band), -1)
            band.take(column_order[columns], axis=1, out=target, mode="clip")

    def load(self, index: int) -> Array:
        row_order, column_order, placed = self._cubes[index]
        ordered = np.empty((len(row_order), len(column_order)), np.float32)
        for number, place, rows, columns in placed:
            ordered[rows, columns] = self.classes[number][place].reshape(rows.stop - rows.start, -1)
        ordered = ordered.take(np.argsort(row_order), axis=0)
        return ordered.take(np.argsort(column_order), axis=1, mode="clip")


def write_transforms(out: Writer, transforms: list[Transform], weights: Tensors) -> None:
    by_names = {transform.cube.names: transform for transform in transforms}
    for plain in cubes_of(weights):
        out.flag(plain.names in by_names)
        if (transform := by_names.get(plain.names)) is None:
            continue
        cube = transform.cube
        if plain.foldable:
            out.natural(0 if cube.foldable else cube.kernel[0] - 1)
        if cube.shape[0] > 1:
            out.flag(cube.dct)
        for axis, basis in enumerate(transform.bases):
            if most_vectors(cube.shape, axis):
                out.natural(len(basis), 2)
    write_bases(out, [basis for transform in transforms for basis in transform.bases])
    write_scales(out, [transform.scales for transform in transforms])


def read_transforms(source: Reader, like: Tensors) -> list[Transform]:
    cubes, shapes = [], []
    for cube in cubes_of(like):
        if not source.flag():
            continue
        if cube.foldable and (side := source.natural(most=MOST_FOLD - 1) + 1) > 1:
            require(cube.columns % side**2 == 0, "a fold does not fit its tensor")
            cube = cube.folded(side)
        cubes.append(replace(cube, dct=cube.shape[0] > 1 and source.flag()))
        mosts = [most_vectors(cube.shape, axis) for axis in range(3)]
        counts = [source.natural(2, most=most) if most else 0 for most in mosts]
        shapes.append(list(zip(counts, cube.shape, strict=True)))
    bases = read_bases(source, [shape for axes in shapes for shape in axes])
    return [
        Transform(cube, bases[3 * index : 3 * index + 3], scales)
        for index, (cube, scales) in enumerate(zip(cubes, read_scales(source, shapes), strict=True))
    ]
