"""The pictures of the suites `codecs`, `qualities` and `peers`, with a panel for each task."""

from collections.abc import Callable, Mapping
from pathlib import Path
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from benchmarks.tasks.methods import CODECS, PEERS, links
from benchmarks.tasks.suites import compared
from m22_flwr.experiment.plots import COLOURS, new_figure, save_figure
from m22_flwr.experiment.report.summary import Series

_BYTES = "A whole run, up and down, MB"


def plot(suite: str, folder: Path, path: Path | None = None) -> Path:
    """Draw the suite's finished runs. Bits are as measured, over the whole run."""
    (draw, name), tasks = PLOTS[suite], compared(folder, suite)
    figure, panels = new_figure(len(tasks), size=(min(4.5 * len(tasks), 10.5), 3.6))
    for (task, found), axes in zip(tasks.items(), panels, strict=True):
        axes.set_title(task, fontsize="medium")
        axes.set_xscale("log")
        draw(axes, found)
        least, most = axes.get_xlim()
        axes.xaxis.set_major_locator(LogLocator(subs=(1,) if most > 50 * least else (1, 2, 5)))
        axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.legend(frameon=False, fontsize="small")
    save_figure(figure, path := path or Path("docs/figures", name))
    return path


def _qualities(axes: Axes, found: list[Series]) -> None:
    points = sorted((_megabytes(s), s.losses().compressed, links(s.name)[0].quality) for s in found)
    axes.axhline(found[0].losses().exact, color=COLOURS[0], lw=0.8, linestyle="--", label="Plain")
    sizes, losses, _ = zip(*points, strict=True)
    axes.plot(sizes, losses, color=COLOURS[1], marker="o", label="Adaptive, with a base")
    for size, loss, quality in points:
        axes.annotate(quality, (size, loss), xytext=(2, 5), textcoords="offset points", rotation=60)
    axes.set(xlabel=_BYTES, ylabel="Test loss")
    axes.margins(x=0.17, y=0.16)


def _peers(axes: Axes, found: list[Series]) -> None:
    names = {"adaptive": "m22-flwr", **PEERS}
    _lines(axes, found, names, lambda series: (_megabytes(series), series.losses().percent))
    axes.set(xlabel=_BYTES, ylabel="Loss above plain's, %")


def _codecs(axes: Axes, found: list[Series]) -> None:
    _lines(axes, found, CODECS, lambda series: (series.rates()[0], -fmean(series.points_gained())))
    axes.set(xlabel="Uplink bits per value", ylabel="Accuracy lost, points")


def _lines(
    axes: Axes,
    found: list[Series],
    labels: Mapping[str, str],
    point: Callable[[Series], tuple[float, float]],
) -> None:
    """A line through the settings of each method."""
    axes.axhline(0, color=COLOURS[0], linewidth=0.8)
    for (name, label), colour, marker in zip(labels.items(), COLOURS[1:], "os^Dvx", strict=False):
        if points := sorted(point(each) for each in found if links(each.name)[0].name == name):
            axes.plot(*zip(*points, strict=True), color=colour, marker=marker, label=label)


def _megabytes(series: Series) -> float:
    totals = (sum(r.uplink_bytes + (r.downlink_bytes or 0) for r in run) for run in series.runs)
    return fmean(totals) / 1e6


#: For each suite: what draws a panel, and the file in docs/figures.
PLOTS = {
    "codecs": (_codecs, "accuracy-by-bits.svg"),
    "qualities": (_qualities, "loss-by-bytes.svg"),
    "peers": (_peers, "peers.svg"),
}
