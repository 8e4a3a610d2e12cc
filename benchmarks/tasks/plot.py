"""The pictures of the suites `codecs`, `qualities` and `peers`, with a panel for each task."""

from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.methods import CODECS, PEERS, PLAIN, links
from benchmarks.tasks.results import Result, Run
from benchmarks.tasks.table import Group, finished, grouped
from m22_flwr.experiment.plots import COLOURS, new_figure, save_figure


def plot(
    folder: Path, runs: Sequence[Run], path: Path, draw: Callable[[Axes, list[Group]], None]
) -> None:
    """Draw those of `runs` that are finished. Bits are as measured, over the whole run."""
    groups = [g for g in grouped(finished(folder, runs)) if g.plain and g.run.method != PLAIN]
    if not groups:
        raise BenchmarkError(f"{folder} has no run of this suite with its plain one. Use `run`.")
    tasks = list(dict.fromkeys(group.run.task for group in groups))
    figure, panels = new_figure(len(tasks), size=(min(4.5 * len(tasks), 10.5), 3.6))
    for task, axes in zip(tasks, panels, strict=True):
        draw(axes, [group for group in groups if group.run.task == task])
    path.parent.mkdir(parents=True, exist_ok=True)
    save_figure(figure, path)


def loss_by_bytes(axes: Axes, groups: list[Group]) -> None:
    """A point for each quality."""
    points = sorted(
        (fmean(map(_megabytes, g.results)), g.losses().compressed, links(g.run.method)[0].quality)
        for g in groups
    )
    plain = groups[0].losses().exact
    axes.axhline(plain, color=COLOURS[0], linewidth=0.8, linestyle="--", label="Plain")
    sizes, losses, _ = zip(*points, strict=True)
    axes.plot(sizes, losses, color=COLOURS[1], marker="o", label="Adaptive")
    for size, loss, quality in points:
        axes.annotate(quality, (size, loss), xytext=(2, 5), textcoords="offset points", rotation=60)
    axes.set_title(f"{groups[0].run.task}, with a base", fontsize="medium")
    axes.set(xscale="log", xlabel="A whole run, up and down, MB", ylabel="Test loss")
    axes.margins(x=0.17, y=0.16)
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.legend(frameon=False, loc="upper right")


def peers_by_bytes(axes: Axes, groups: list[Group]) -> None:
    """A line through each peer's settings, and one through our qualities."""
    axes.axhline(0, color=COLOURS[0], linewidth=0.8)
    names = {"adaptive": "m22-flwr", **PEERS}
    for (name, label), colour, marker in zip(names.items(), COLOURS[1:], "os^Dvx", strict=False):
        points = sorted(
            (fmean(map(_megabytes, group.results)), 100 * group.loss_gap())
            for group in groups
            if links(group.run.method)[0].name == name
        )
        if points:
            axes.plot(*zip(*points, strict=True), color=colour, marker=marker, label=label)
    axes.set_title(groups[0].run.task, fontsize="medium")
    axes.set(xscale="log", xlabel="A whole run, up and down, MB", ylabel="Loss above plain's, %")
    least, most = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1,) if most > 50 * least else (1, 2, 5)))
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend(frameon=False, fontsize="small")


def _megabytes(result: Result) -> float:
    return sum(each.uplink_bytes + each.downlink_bytes for each in result.rounds) / 1e6


def accuracy_by_bits(axes: Axes, groups: list[Group]) -> None:
    """A line for each codec of the uplink."""
    axes.axhline(0, color=COLOURS[0], linewidth=0.8)
    for (name, label), colour, marker in zip(CODECS.items(), COLOURS[1:], "os^D", strict=False):
        points = sorted(
            (fmean(result.bits("up") for result in group.results), -fmean(group.points_gained()))
            for group in groups
            if links(group.run.method)[0].name == name
        )
        if points:
            axes.plot(*zip(*points, strict=True), color=colour, marker=marker, label=label)
    plain = fmean(result.accuracy for result in groups[0].plain)
    axes.set_title(f"{groups[0].run.task}: plain FedAvg has {plain:.1%}", fontsize="medium")
    axes.set(xscale="log", xlabel="Uplink bits per value", ylabel="Accuracy lost, points")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend(frameon=False)
