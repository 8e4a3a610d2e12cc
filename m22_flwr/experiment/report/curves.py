"""A panel's figures: accuracy against round, true uplink bytes, and the bytes of both ways."""

from functools import partial
from itertools import cycle
from textwrap import fill
from typing import Literal

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter

from m22_flwr.experiment.plots import COLOURS, new_figure
from m22_flwr.experiment.report.summary import Panel

Axis = Literal["round", "bytes", "total-bytes"]

_COLOURS = (*COLOURS, "#7B3294", "#8c510a", "#b2182b")  # Figure 4 has eleven curves.
_MARKERS = "os^Dv<>PXh*p"  # One more than the colours, so that pairs do not repeat.
_DASHES = ("-", "--", "-.")
_MOST_BANDS = 7  # More would hide the lines.


def draw(panel: Panel, against: Axis) -> Figure:
    """Draw each curve's mean over the seeds. A few curves get a band from worst seed to best."""
    has_bands = len(panel.series) <= _MOST_BANDS
    figure, (axes,) = new_figure(size=(7.5, 4.2) if has_bands else (9.5, 5.6))
    lines, names = [], []
    looks = zip(cycle(_COLOURS), cycle(_MARKERS), cycle("-" if has_bands else _DASHES))
    for series, (colour, marker, dash) in zip(panel.series, looks, strict=False):
        runs = series.drawn
        uncounted = any(row.downlink_bytes is None for run in runs for row in run)
        if not runs or (against == "total-bytes" and uncounted):
            continue
        accuracy = 100 * np.array([[row.accuracy for row in run] for run in runs])
        sizes = np.array([[row.uplink_bytes for row in run] for run in runs])
        if against == "total-bytes":
            sizes += [[row.downlink_bytes for row in run] for run in runs]
        sent = sizes.cumsum(axis=1).mean(axis=0)
        x = sent if against != "round" else np.array([row.round for row in runs[0]])
        style = dash if series.finished else ":"
        lines += axes.plot(x, accuracy.mean(axis=0), style, color=colour, marker=marker, ms=4)
        if has_bands:
            axes.fill_between(x, accuracy.min(0), accuracy.max(0), color=colour, alpha=0.15, lw=0)
        names.append(fill(series.name + ("" if series.finished else " (incomplete)"), 26))

    axes.set_ylabel("Test accuracy (%)")
    if against != "round":
        counted = "True uplink bytes" if against == "bytes" else "Uplink and downlink bytes"
        axes.set(xscale="log", xlabel=f"{counted} so far, all clients")
        axes.xaxis.set_major_formatter(EngFormatter(unit="B"))
        low, high = axes.get_xlim()  # a narrow range may hold no power of ten to label
        axes.xaxis.set_minor_formatter(
            EngFormatter(unit="B") if high < 6 * low else NullFormatter()
        )
        to_bits, to_bytes = partial(np.multiply, 8), partial(np.multiply, 1 / 8)
        bits = axes.secondary_xaxis("top", functions=(to_bits, to_bytes))
        bits.xaxis.set_major_formatter(EngFormatter(unit="bit"))
        bits.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_xlabel("Round")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    scale = "\n".join(fill(setup, 84) for setup in panel.setups)
    axes.set_title(scale, fontsize="x-small", color="0.35", loc="left", parse_math=False)
    legend = figure.legend(lines, names, loc="outside right center", frameon=False, fontsize=9)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure
