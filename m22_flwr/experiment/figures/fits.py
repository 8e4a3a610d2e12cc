"""The paper's Figure 1: which law fits what top-K keeps of a tensor's update."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from m22_flwr.arrays import Array
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.plots import COLOURS, new_figure
from m22_flwr.quantizer import Law, fit_shape, law_named

KEEPS = (0.9, 0.4)

# Each candidate's family, and its shape: fixed, or fitted within bounds (None: the codec's own).
# The last has the bound that the paper quotes, under which it cannot have top-K's hole.
_CANDIDATES: dict[str, tuple[str, float | tuple[float, float] | None]] = {
    "Gaussian": ("gennorm", 2.0),
    "Laplace": ("gennorm", 1.0),
    "gennorm": ("gennorm", None),
    "dweibull": ("dweibull", None),
    "dweibull, c ≤ 1": ("dweibull", (0.25, 1.0)),
}
_EDGES = np.linspace(-4, 4, 81)
_LAPLACE_PEAK = 0.5**0.5


@dataclass(frozen=True)
class Fit:
    """One law on one tensor. The log-likelihood is in nats for each value: higher is better."""

    tensor: str
    keep: float
    law: str
    shape: float
    log_likelihood: float
    ks_distance: float


@dataclass(frozen=True)
class Bar:
    """One bin of the histogram of a tensor's standardised kept values."""

    tensor: str
    keep: float
    centre: float
    density: float


def kept_values(tensor: Array, keep: float) -> Array:
    """Return the tensor's largest magnitudes, with zero mean and unit variance."""
    values = tensor.ravel().astype(np.float64)
    kept = values[np.argsort(np.abs(values))[-round(keep * len(values)) :]]
    if not (np.isfinite(kept).all() and kept.std() > 0):
        raise RunError("the update is constant or not finite: try another learning-rate")
    standardised: Array = (kept - kept.mean()) / kept.std()
    return standardised


def fit_laws(update: Mapping[str, Array]) -> Iterator[Fit]:
    """Fit every candidate to every tensor, at each of `KEEPS`."""
    for name, tensor in update.items():
        for keep in KEEPS:
            z = np.sort(kept_values(tensor, keep))
            for label, (family, shapes) in _CANDIDATES.items():
                law = law_named(family)
                shape = shapes if isinstance(shapes, float) else fit_shape(law, z, shapes)
                likelihood = float(law.log_pdf(np.maximum(np.abs(z), 1e-12), shape).mean())
                measures = (shape, likelihood, ks_distance(law, shape, z))
                yield Fit(name, keep, label, *(round(measure, 4) for measure in measures))


def ks_distance(law: Law, shape: float, ascending: Array) -> float:
    """Return the Kolmogorov–Smirnov distance between a sample and a law of unit variance."""
    magnitudes, where = np.unique(np.abs(ascending), return_inverse=True)
    edges = np.concatenate([[0], magnitudes * law.deviation(shape), [np.inf]])
    mass = np.cumsum(law.moments(edges, 0, shape))
    cdf = 0.5 + 0.5 * np.sign(ascending) * mass[where] / mass[-1]
    steps = np.arange(len(ascending) + 1) / len(ascending)
    return float(max((steps[1:] - cdf).max(), (cdf - steps[:-1]).max()))


def histogram(name: str, tensor: Array) -> Iterator[Bar]:
    """Bin one tensor's kept values, at each of `KEEPS`."""
    for keep in KEEPS:
        z = kept_values(tensor, keep)
        densities = np.histogram(z, _EDGES)[0] / len(z) / np.diff(_EDGES)
        for centre, density in zip((_EDGES[1:] + _EDGES[:-1]) / 2, densities, strict=True):
            yield Bar(name, keep, round(float(centre), 2), round(float(density), 5))


def draw_fits(bars: Sequence[Bar], fits: Sequence[Fit]) -> Figure:
    """Draw the histograms with their tensor's fitted laws."""
    figure, panels = new_figure(len(KEEPS), size=(10, 4.4))
    z = np.linspace(_EDGES[0], _EDGES[-1], 400)
    for axes, keep in zip(panels, KEEPS, strict=True):
        shown = [bar for bar in bars if bar.keep == keep]
        if len(shown) != len(_EDGES) - 1:
            raise RunError(f"the histogram of {keep:.0%} kept has {len(shown)} bins: make it again")
        heights = [bar.density for bar in shown]
        axes.stairs(heights, _EDGES, fill=True, color="0.85")
        laws = {f.law: f for f in fits if (f.tensor, f.keep) == (shown[0].tensor, keep)}
        for (name, (family, _)), colour in zip(_CANDIDATES.items(), COLOURS, strict=False):
            if fit := laws.get(name):
                label = f"{name}: {fit.shape:.2f}, {fit.log_likelihood:.3f}, {fit.ks_distance:.3f}"
                density = np.exp(law_named(family).log_pdf(z, fit.shape))
                style = "--" if family == "dweibull" else "-"  # at c = 1 it lies on the Laplace law
                axes.plot(z, density, style, color=colour, label=label)
        top = 1.5 * max(*heights, _LAPLACE_PEAK)  # room for the legend
        axes.set(xlabel="Standard deviations", ylabel="Density", ylim=(0, top))
        axes.set_title(f"{shown[0].tensor}, {keep:.0%} kept", fontsize="medium", parse_math=False)
        axes.legend(title="law: shape, log-likelihood, KS", fontsize=8, title_fontsize=8, loc=2)
    return figure
