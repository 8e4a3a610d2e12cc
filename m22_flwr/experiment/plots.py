"""The look that all figures share, and the plot of a single run."""

import re
from collections.abc import Sequence
from pathlib import Path
from textwrap import fill

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import EngFormatter, MaxNLocator

from m22_flwr.experiment.files import replacing
from m22_flwr.experiment.labels import codec_label
from m22_flwr.experiment.runs.folder import RoundRow
from m22_flwr.experiment.settings import Settings
from m22_flwr.ledger import LedgerEntry

# Okabe and Ito's palette, which colour-blind readers can tell apart, with grey for its yellow.
COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#888888")
# The ledger's words for how a model went down, each with its colour and its legend.
_REFERENCES = {
    "plain": (COLOURS[7], "plain: uncompressed"),
    "whole": (COLOURS[2], "whole: built on nothing"),
    "base": (COLOURS[3], "base: on the client's own weights"),
    "change": (COLOURS[1], "change: on its last copy"),
    "kept": (COLOURS[6], "kept: its copy as it is"),
}
# One of these in a user's label would make an SVG that no browser opens.
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def new_figure(panels: int = 1, *, size: tuple[float, float] = (7, 4)) -> tuple[Figure, list[Axes]]:
    """Return a figure with panels side by side. It needs no display, and no pyplot."""
    figure = Figure(figsize=size, layout="constrained")
    row = [figure.add_subplot(1, panels, index + 1) for index in range(panels)]
    for axes in row:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, row


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format of its suffix. The same figure gives the same SVG file."""
    for text in figure.findobj(Text):
        text.set_text(_NOT_IN_XML.sub("", text.get_text()))
    kind = path.suffix[1:].lower()
    undated = {"Date": None} if kind == "svg" else None
    with rc_context({"svg.hashsalt": "m22", "svg.fonttype": "none"}), replacing(path) as file:
        figure.savefig(file, format=kind, dpi=150, metadata=undated)


def plot_run(
    rounds: Sequence[RoundRow], ledger: Sequence[LedgerEntry], settings: Settings, path: Path
) -> None:
    """Draw accuracy against each direction's bytes, and what each message down was built on."""
    counted = {"Uplink": [row.uplink_bytes for row in rounds]}
    if all(row.downlink_bytes is not None for row in rounds):
        counted["Downlink"] = [row.downlink_bytes or 0 for row in rounds]
    has_references = any(entry.downlink for entry in ledger)
    count = len(counted) + 1 if has_references else len(counted)
    figure, panels = new_figure(count, size=(12 if has_references else 9, 4))
    if has_references:
        _draw_references(panels.pop(), ledger)
    for axes, (direction, sizes) in zip(panels, counted.items(), strict=True):
        axes.plot(np.cumsum(sizes), [100 * row.accuracy for row in rounds], marker="o")
        axes.set(xlabel=f"{direction} bytes so far, all clients", ylabel="Test accuracy (%)")
        axes.set_xlim(0, 1.05 * sum(sizes))
        axes.locator_params(axis="x", nbins=5)
        axes.xaxis.set_major_formatter(EngFormatter(unit="B"))
    title = f"{settings.subject}: {codec_label(settings.as_config())}"
    figure.suptitle(fill(title, 100), fontsize="medium", parse_math=False)
    save_figure(figure, path)


def _draw_references(axes: Axes, ledger: Sequence[LedgerEntry]) -> None:
    """A square for each client and round, in the colour of its last try."""
    rounds = max(entry.round for entry in ledger)
    clients = max(entry.node for entry in ledger) + 1
    side = min(12, 150 / max(rounds, clients))  # In points.
    for word, (colour, label) in _REFERENCES.items():
        if entries := [entry for entry in ledger if entry.downlink.split("+")[-1] == word]:
            places = [entry.round for entry in entries], [entry.node for entry in entries]
            axes.plot(*places, "s", color=colour, markersize=side, label=label)
    if entries := [entry for entry in ledger if "+" in entry.downlink]:
        places = [entry.round for entry in entries], [entry.node for entry in entries]
        axes.plot(*places, "x", color=COLOURS[0], markersize=side, label="after a second try")
    axes.set(xlabel="Round", ylabel="Client", xlim=(0.5, rounds + 0.5), ylim=(-0.5, clients - 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(
        title="How the model went down",
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        markerscale=8 / side,
        fontsize="small",
        frameon=False,
    )
