"""The README's picture: perplexity against all bytes of the headline run."""

import math
from pathlib import Path

from matplotlib.ticker import EngFormatter

from benchmarks.publish.sockets import LABELS, headline_runs
from m22_flwr.experiment.plots import COLOURS, new_figure, save_figure


def draw(folder: Path, path: Path) -> None:
    figure, [axes] = new_figure(size=(7, 3))
    for (method, run), colour in zip(headline_runs(folder).items(), COLOURS, strict=False):
        sizes = [point["bytes"] for point in run["curve"]]
        perplexities = [math.exp(point["loss"]) for point in run["curve"]]
        label = LABELS[method].replace("`", "")
        axes.plot(sizes, perplexities, marker="o", color=colour, label=label)
        # As text, the last point can be read exactly, and checked whatever draws the picture.
        end = f"{perplexities[-1]:.1f}, {sizes[-1] / 1e6:,.0f} MB"
        place = sizes[-1], perplexities[-1]
        axes.annotate(end, place, (0, -15), textcoords="offset points", ha="center", color=colour)
    axes.set(xscale="log", xlabel="Bytes so far, both ways", ylabel="Perplexity on the clients")
    axes.margins(x=0.1, y=0.15)
    axes.xaxis.set_major_formatter(EngFormatter(unit="B"))
    figure.legend(frameon=False, loc="outside upper center", ncols=len(LABELS))
    save_figure(figure, path)
