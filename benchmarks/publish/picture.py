"""The README's picture: accuracy against all bytes of the headline run."""

from pathlib import Path

from matplotlib.ticker import EngFormatter

from benchmarks.publish.sockets import LABELS, headline_runs
from m22_flwr.experiment.plots import COLOURS, new_figure, save_figure


def draw(results: Path, path: Path) -> None:
    figure, [axes] = new_figure(size=(7, 3))
    for (method, run), colour in zip(headline_runs(results).items(), COLOURS, strict=False):
        sizes = [point["bytes"] for point in run["curve"]]
        accuracies = [100 * point["accuracy"] for point in run["curve"]]
        label = LABELS[method].replace("`", "")
        axes.plot(sizes, accuracies, marker="o", color=colour, label=label)
        # As text, the last point can be read exactly, and checked whatever draws the picture.
        end = f"{accuracies[-1]:.1f}%, {sizes[-1] / 1e6:,.0f} MB"
        place = sizes[-1], accuracies[-1]
        axes.annotate(end, place, (0, 7), textcoords="offset points", ha="center", color=colour)
    axes.set(xscale="log", xlabel="Bytes so far, both ways", ylabel="Accuracy on the clients, %")
    axes.margins(x=0.1, y=0.15)
    axes.xaxis.set_major_formatter(EngFormatter(unit="B"))
    figure.legend(frameon=False, loc="outside upper center", ncols=len(LABELS))
    save_figure(figure, path)
