"""Figures from real sockets: the headline run, its cost, and who gains."""

from pathlib import Path
from textwrap import fill
from typing import Any

from benchmarks.gains.table import table as gains_table
from benchmarks.publish.common import read, table
from benchmarks.tasks.methods import ADAPTIVE_BASE, ADAPTIVE_BOTH, PLAIN

LABELS = {PLAIN: "Plain FedAvg", ADAPTIVE_BOTH: "The two lines", ADAPTIVE_BASE: "With `base=`"}


def headline_runs(results: Path) -> dict[str, Any]:
    return {method: read(results / "headline" / f"{method}.json") for method in LABELS}


def headline(results: Path) -> str:
    runs = headline_runs(results)
    rows = [
        (
            LABELS[method],
            f"{_bytes(run) / 1e6:,.1f} MB",
            "" if method == PLAIN else f"**{_bytes(runs[PLAIN]) / _bytes(run):.0f}×**",
            f"{run['accuracy']:.1%}",
        )
        for method, run in runs.items()
    ]
    return table(("", "All bytes", "Smaller", "Accuracy"), rows)


def headline_in_full(results: Path) -> str:
    titles = "", "Up, MB", "Down, MB", "Accuracy", "On the nodes", "Loss"
    rows = [
        (
            LABELS[method],
            *(f"{run[way] / 1e6:,.1f}" for way in ("up", "down")),
            f"{run['accuracy']:.1%}",
            f"{run['curve'][-1]['accuracy']:.1%}",
            f"{run['loss']:.3f}",
            *(f"{run[side]:.0f}" for side in ("nodes_cpu_seconds", "server_cpu_seconds")),
        )
        for method, run in headline_runs(results).items()
    ]
    return table((*titles, "Nodes' CPU, s", "Server's CPU, s"), rows)


def cost(results: Path) -> str:
    """The CPU that a round adds, and the link speed at which the saved bytes take as long."""
    runs = headline_runs(results)
    plain, compressed = runs[PLAIN], runs[ADAPTIVE_BASE]
    rounds, nodes = plain["recipe"]["rounds"], plain["recipe"]["nodes"]
    node = (compressed["nodes_cpu_seconds"] - plain["nodes_cpu_seconds"]) / rounds / nodes
    server = (compressed["server_cpu_seconds"] - plain["server_cpu_seconds"]) / rounds
    saved_megabits = 8e-6 * (_bytes(plain) - _bytes(compressed)) / rounds / nodes
    break_even = saved_megabits / (max(node, 0) + max(server, 0))
    text = (
        f"With a base, a round of that run took {_more(node)} CPU than plain on each node, and "
        f"{_more(server)} on the server. So it gets faster on a link below about "
        f"{float(f'{break_even:.2g}'):,.0f} Mbit/s."
    )
    return fill(text, 100)


def gains(results: Path) -> str:
    return f"\n{gains_table(results / 'gains', results / 'overhead.json')}\n"


def overhead(results: Path) -> str:
    rows = [
        (LABELS[method], f"{sizes['train']:,}", f"{sizes['evaluate']:,}")
        for method, sizes in read(results / "overhead.json")["per_message"].items()
    ]
    return table(("", "A training, bytes", "An evaluation, bytes"), rows)


def _bytes(run: dict[str, Any]) -> int:
    return int(run["up"] + run["down"])


def _more(seconds: float) -> str:
    return f"{abs(seconds):.0f} s {'more' if seconds > 0 else 'less'}"
