"""Figures from real sockets: the headline run, and who gains."""

import math
from itertools import groupby
from operator import itemgetter, truediv
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.common import read
from benchmarks.publish.markdown import paragraph, table
from benchmarks.tasks.methods import ADAPTIVE_BASE, ADAPTIVE_BOTH, PLAIN

LABELS = {PLAIN: "Plain FedAvg", ADAPTIVE_BOTH: "The two lines", ADAPTIVE_BASE: "With `base=`"}
_ROUNDS = 3, 10, 30


def headline_runs(results: Path) -> dict[str, Any]:
    return {m: read(path) for m in LABELS if (path := results / f"{m}.json").exists()}


def headline(results: Path) -> str:
    runs = headline_runs(results)
    rows = [
        (
            LABELS[method],
            f"{_bytes(run) / 1e6:,.1f} MB",
            "" if method == PLAIN else f"**{_bytes(runs[PLAIN]) / _bytes(run):.0f}×**",
            _perplexity(run),
        )
        for method, run in runs.items()
    ]
    return table(("", "All bytes", "Smaller", "Perplexity"), rows)


def headline_in_full(results: Path) -> str:
    titles = "", "Up, MB", "Down, MB", "Loss", "Perplexity", "On the nodes"
    rows = [
        (
            LABELS[method],
            *(f"{run[way] / 1e6:,.1f}" for way in ("up", "down")),
            f"{run['loss']:.3f}",
            _perplexity(run),
            _perplexity(run["curve"][-1]),
        )
        for method, run in headline_runs(results).items()
    ]
    return table(titles, rows)


def saving(result: dict[str, Any], rounds: int, charges: Any) -> float:
    """How many times fewer bytes the first `rounds` take, with the overhead of each message."""

    def size(method: str) -> int:
        counts = result["runs"][method][rounds - 1]
        requests = sum(counts[kind] * each for kind, each in charges[method].items())
        return int(counts["up"] + counts["down"] + requests)

    return size(PLAIN) / size(ADAPTIVE_BOTH)


def gains(results: Path, charges: Any = None) -> str:
    charges, rows = charges or read(results.with_name("overhead.json"))["per_message"], []
    for result in sorted(map(read, results.glob("*.json")), key=itemgetter("values")):
        runs, row = result["runs"], [f"{result['values']:,}", result["nodes"]]
        row += [
            f"{saving(result, n, charges):.1f}×" if n <= len(runs[PLAIN]) else "" for n in _ROUNDS
        ]
        rows.append([*row, *(f"{runs[m][-1]['accuracy']:.1%}" for m in (ADAPTIVE_BOTH, PLAIN))])
    titles = "Parameters", "Nodes", *(f"{n} rounds" for n in _ROUNDS), "Final accuracy", "Plain's"
    return table(titles, rows)


def overhead(results: Path) -> str:
    rows = [
        (LABELS[method], f"{sizes['train']:,}", f"{sizes['evaluate']:,}")
        for method, sizes in read(results)["per_message"].items()
    ]
    return table(("", "A training, bytes", "An evaluation, bytes"), rows)


def seconds(results: Path) -> str:
    """A row for each model. A ratio is of the mean seconds, with the range over the pairs."""
    runs = sorted(map(read, results.glob("*.json")), key=itemgetter("values", "mbits"))
    links = dict.fromkeys(_link(*run["mbits"]) for run in runs)
    rows = [
        [f"{values:,}", *(cell for run in own for cell in _timed(run["pairs"]))]
        for values, own in groupby(runs, itemgetter("values"))
    ]
    titles = (title for link in links for title in (f"{link}: plain", "The two lines", "Faster"))
    return table(("Parameters", *titles), rows)


def slow_site(results: Path) -> str:
    rows = [
        (api, ", ".join(map(str, run["joined"][1])), f"{run['down'][1] / run['down'][0]:.2f}")
        for api, run in read(results)["runs"].items()
    ]
    return table(("", "The rounds that it trains in", "Its bytes down, over the other's"), rows)


def _link(up: float, down: float) -> str:
    return f"{up / 1000:g} Gbit/s" if up == down >= 1000 else f"{up:g} Mbit/s up, {down:g} down"


def _timed(pairs: list[dict[str, Any]]) -> list[str]:
    plain, own = ([pair[method]["seconds"] for pair in pairs] for method in (PLAIN, ADAPTIVE_BOTH))
    ratios = list(map(truediv, plain, own))
    spread = f" ({min(ratios):.2f} to {max(ratios):.2f})" if len(pairs) > 1 else ""
    return [f"{fmean(plain):.0f} s", f"{fmean(own):.0f} s", f"{sum(plain) / sum(own):.2f}×{spread}"]


def _perplexity(test: dict[str, Any]) -> str:
    return f"{math.exp(test['loss']):.1f}"


def _bytes(run: dict[str, Any]) -> int:
    return int(run["up"] + run["down"])


def lora_example(results: Path) -> str:
    run = read(results)
    moved, losses = run["up"] + run["down"], run["losses"]
    text = (
        f"In {run['rounds']} rounds the sockets carried {moved / 1e6:.2f} MB in all, "
        f"{run['plain'] / moved:,.0f} times less than the arrays of a plain run. The adapters have "
        f"{run['values'] / 1e6:.1f} million values, and the loss fell from "
        f"{losses[0]:.2f} to {losses[-1]:.2f}."
    )
    return paragraph(text)


def billion(results: Path) -> str:
    run = read(results)
    rows = [
        (number, f"{span['up'] / 1e6:,.1f}", f"{span['down'] / 1e6:,.1f}", f"{span['seconds']:.0f}")
        for number, span in enumerate(run["rounds"], start=1)
    ]
    model = 2 * run["values"]
    ratio = 3 * model * len(rows) / (run["up"] + run["down"])
    text = (
        f"The sockets carried {(run['up'] + run['down']) / 1e6:,.0f} MB in all, {ratio:.0f} times "
        f"less than the arrays of a plain run. The model takes {model / 1e9:.1f} GB. The ClientApp "
        f"peaked at {run['node_peak'] / 1e9:.1f} GB, and the ServerApp at "
        f"{run['server_peak'] / 1e9:.1f} GB."
    )
    return table(("Round", "Up, MB", "Down, MB", "Seconds"), rows) + "\n" + paragraph(text)
