"""The paper's Figure 2: how M moves a quantizer's levels and thresholds."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from m22_flwr.arrays import Array
from m22_flwr.experiment.plots import COLOURS, new_figure
from m22_flwr.quantizer import MAX_M, design_quantizer


def positive_half(family: str, shape: float, bits: int, ms: Sequence[float]) -> tuple[Array, Array]:
    """Return the levels above zero and the thresholds from zero up, with a row for each M."""
    designs = [design_quantizer(family=family, shape=shape, m=m, bits=bits) for m in ms]
    half = 2 ** (bits - 1)
    levels = np.array([design.levels[half:] for design in designs])
    return levels, np.array([design.thresholds[half - 1 :] for design in designs])


def draw_levels(family: str, shape: float, bits: int) -> Figure:
    """Draw the positive half of the quantizer. The negative half mirrors it."""
    ms = np.linspace(0, MAX_M, 41).tolist()
    levels, thresholds = positive_half(family, shape, bits, ms)
    figure, (axes,) = new_figure(size=(6, 4))
    solid = axes.plot(ms, levels, color=COLOURS[1])
    dashed = axes.plot(ms, thresholds, "--", color=COLOURS[2], linewidth=1)
    axes.legend([solid[0], dashed[0]], ["levels", "thresholds"], frameon=False)
    axes.set(xlabel="M", ylabel="Standard deviations", xlim=(0, MAX_M))
    axes.set_title(f"{family}, shape {shape:g}, {bits}-bit quantizer", fontsize="medium")
    return figure
