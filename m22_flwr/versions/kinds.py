"""Which tensors may be rounded on their way down, and what the rounding must keep."""

import math
from collections.abc import Callable, Set
from dataclasses import dataclass

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import is_float
from m22_flwr.codecs.tensors.adapters import partner_sizes
from m22_flwr.codecs.tensors.extremes import has_extremes
from m22_flwr.codecs.tensors.measures import Extent, energy, finite_sample
from m22_flwr.codecs.tensors.roles import flat_models, is_divisor, running_moments, split_vectors
from m22_flwr.codecs.tensors.structure.constraints import bounds_of, covariance_group, symmetry_of
from m22_flwr.codecs.tensors.structure.palette import Palette
from m22_flwr.codecs.tensors.structure.patch import Patch
from m22_flwr.codecs.tensors.structure.zeros import FEW_ZEROS
from m22_flwr.versions.grid import MOST_EXPONENT, Scale

# A tensor this short costs little more exactly, and may be a setting.
_SHORT = 16
# So many values tell a tensor's size to about 2%.
_SAMPLE = 2048
# A smaller peak leaves no room for a grid below it.
_LEAST_PEAK = 2.0 ** (24 - MOST_EXPONENT)


@dataclass(frozen=True, eq=False)
class Kind:
    """What a tensor was when it last moved other than by a layer. With no `scale`, it is exact."""

    scale: Scale | None = None
    bounds: tuple[float, float] | None = None
    #: Its root mean square, and its largest magnitude. An adapter's zero B has its A's, and 0.
    size: float = 0.0
    peak: float = 0.0
    #: A bias or a statistic.
    is_vector: bool = False
    #: A matrix with nothing to keep. Only such a one may be sketched or probed.
    is_plain: bool = False
    #: Values that are published exactly.
    patch: Patch | None = None


class Kinds:
    """Examines the tensors of one model. The caller wants those in `exact` to stay so."""

    def __init__(self, model: Tensors, exact: Set[str]) -> None:
        self._model = model
        self._vectors = split_vectors({n: t for n, t in model.items() if is_float(t.dtype)})[1]
        self._flat = flat_models(model)
        self._variances = running_moments(model)[1]
        with np.errstate(all="ignore"):
            self._exact = covariance_group(model) | set(exact)
            self._partners = partner_sizes(model)

    def must_be_exact(self, name: str) -> bool:
        """As far as its name and its neighbours tell."""
        return name in self._exact

    @np.errstate(all="ignore")
    def of(self, name: str) -> Kind:
        tensor = self._model[name]
        if name not in self._exact and (size := self._partners.get(name)) and not tensor.any():
            return Kind(Scale.LINEAR, size=size, is_plain=True)
        if name in self._exact or any(test(tensor) for test in _EXACT):
            return Kind()
        low, high, zero_share = Extent.of(tensor)
        if (peak := max(-low, high)) < _LEAST_PEAK:
            return Kind()
        seen = finite_sample(tensor, _SAMPLE)
        size = math.sqrt(energy(seen) / len(seen)) or math.sqrt(energy(tensor) / tensor.size)
        is_vector = name in self._vectors
        if low >= 0 and (name in self._variances or is_divisor(name, tensor)):
            return Kind(Scale.RELATIVE, None, size, peak, is_vector)
        keeps_signs = zero_share >= FEW_ZEROS or low >= 0
        scale = Scale.SIGNED if keeps_signs else Scale.LINEAR
        bounds = bounds_of(tensor, low, high)
        is_plain = tensor.ndim > 1 and scale is Scale.LINEAR and not bounds
        patch = Patch.of(tensor) if name in self._flat and low < 0 else None
        return Kind(scale, bounds, size, peak, is_vector, is_plain, patch)


#: A tensor that passes any of these tests is published exactly.
_EXACT: tuple[Callable[[Array], object], ...] = (
    lambda tensor: not is_float(tensor.dtype),
    lambda tensor: tensor.size <= _SHORT,
    has_extremes,
    Palette.of,
    symmetry_of,
)
