"""Symmetric laws with one shape parameter."""

from abc import ABC, abstractmethod
from functools import cache
from typing import ClassVar

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.errors import SettingsError
from m22_flwr.registry import Registry

_LAWS: Registry[type["Law"]] = Registry()

# Quadrature runs over log x, in a law's own scale, with Gauss-Legendre panels in each cell.
_SUPPORT = (1e-12, 1e12)
_PANELS, _NODES = 64, 8


class Law(ABC):
    """A family of distributions for `M22` to fit: symmetric about zero, with a scale and a shape.

    A subclass gives `shapes` and `log_density`, and registers under the name in its class
    statement: `class Logistic(Law, name="logistic")` makes `M22(family="logistic")` work.

    Attributes:
        shapes: The least and the greatest shape that a fit may choose.

    Raises:
        SettingsError: If another law has the name.

    Examples:
        >>> import numpy as np
        >>> from m22_flwr import M22, Law
        >>> class Hyperbolic(Law, name="hyperbolic"):
        ...     shapes = (0.1, 10)
        ...
        ...     def log_density(self, x, shape):
        ...         return -np.hypot(shape, x)
        >>> M22(family="hyperbolic", keep=0.5).family
        'hyperbolic'
    """

    shapes: ClassVar[tuple[float, float]]

    def __init_subclass__(cls, *, name: str | None = None) -> None:
        super().__init_subclass__()
        if name is not None:
            _LAWS.register(name, cls)

    @abstractmethod
    def log_density(self, x: Array, shape: float) -> Array:
        """The log of the density at x > 0, in any one scale and up to any constant."""

    def moments(self, edges: Array, power: float, shape: float) -> Array:
        """∫ x^power · exp(log_density) between neighbouring `edges`, which run from 0 to inf."""
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        offsets = ((np.arange(_PANELS)[:, None] + (nodes + 1) / 2) / _PANELS).ravel()
        log_edges = np.log(np.clip(edges, *_SUPPORT))
        widths = np.diff(log_edges)
        log_x = log_edges[:-1, None] + widths[:, None] * offsets
        with np.errstate(over="ignore", divide="ignore"):
            terms = np.exp((power + 1) * log_x + self.log_density(np.exp(log_x), shape))
        integrals: Array = terms @ np.tile(weights, _PANELS) * widths / (2 * _PANELS)
        return integrals

    def deviation(self, shape: float) -> float:
        """The standard deviation, in the scale of `log_density`."""
        return float(np.sqrt(self._whole(2, shape) / self._whole(0, shape)))

    def log_pdf(self, z: Array, shape: float) -> Array:
        """The log of the density that has unit variance, at any z but 0."""
        deviation = self.deviation(shape)
        constant = float(np.log(deviation / (2 * self._whole(0, shape))))
        with np.errstate(over="ignore", divide="ignore"):
            return self.log_density(np.abs(z) * deviation, shape) + constant

    def _whole(self, power: float, shape: float) -> float:
        return float(self.moments(np.array([0.0, 1.0, np.inf]), power, shape).sum())


class _GeneralizedGamma(Law):
    """Density ∝ |x|^tilt · exp(−|x|^shape), whose moments are incomplete gamma functions."""

    @abstractmethod
    def tilt(self, shape: float) -> float: ...

    def log_density(self, x: Array, shape: float) -> Array:
        density: Array = self.tilt(shape) * np.log(x) - x**shape
        return density

    def moments(self, edges: Array, power: float, shape: float) -> Array:
        # Imported late: a device starts a process for each message, and M22Plus needs no SciPy.
        from scipy.special import gamma, gammainc, gammaincc

        order, reach = (power + self.tilt(shape) + 1) / shape, edges**shape
        # Differences of whichever tail is the small one, so that no digits cancel.
        below, above = np.diff(gammainc(order, reach)), -np.diff(gammaincc(order, reach))
        integrals: Array = np.where(reach[:-1] < order, below, above) * gamma(order) / shape
        return integrals


class GenNorm(_GeneralizedGamma, name="gennorm"):
    """The generalized normal law, ∝ exp(−|x|^β): Laplace at β = 1, Gaussian at β = 2."""

    shapes = (0.25, 8.0)

    def tilt(self, shape: float) -> float:
        return 0.0


class DoubleWeibull(_GeneralizedGamma, name="dweibull"):
    """The two-sided Weibull law, ∝ |x|^(c−1) exp(−|x|^c).

    Above c = 1 it has two humps, as the values that top-K keeps do. The paper quotes c up to 1,
    but chooses the law for those humps, and its authors' code fits c with no bound.
    """

    shapes = (0.25, 16.0)

    def tilt(self, shape: float) -> float:
        return shape - 1


def law_named(family: str) -> Law:
    """The law registered as `family`, in any letter case."""
    if (kind := _LAWS.find(family)) is None:
        raise SettingsError(
            f"family must be one of {', '.join(sorted(_LAWS))}, not {family!r}. "
            "A law of your own must be imported first, on the clients too."
        )
    return _instance(kind)


@cache
def _instance(kind: type[Law]) -> Law:
    """One for each law, as designs are cached by it."""
    return kind()
