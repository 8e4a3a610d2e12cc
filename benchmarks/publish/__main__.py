"""Rewrite the tables and the pictures of the README and the manual, from `results/`.

A table stands between `<!-- figures: NAME -->` and `<!-- /figures -->`. Nothing is measured here.
"""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.common import command
from benchmarks.publish import paper, picture, sockets, speed, training

PICTURE = Path("docs/figures/headline.svg")
_REGION = re.compile(r"(<!-- figures: ([\w-]+) -->\n).*?(<!-- /figures -->)", re.DOTALL)

#: What gives each table's Markdown, and the place in `results/` that it reads.
FIGURES: dict[str, tuple[Callable[[Path], str], str]] = {
    "headline": (sockets.headline, "headline"),
    "headline-in-full": (sockets.headline_in_full, "headline"),
    "gains": (sockets.gains, "gains"),
    "seconds": (sockets.seconds, "slow-link"),
    "slow-site": (sockets.slow_site, "slow-site.json"),
    "billion": (sockets.billion, "billion.json"),
    "overhead": (sockets.overhead, "overhead.json"),
    "lora-example": (sockets.lora_example, "lora-example.json"),
    "tasks-in-short": (training.in_short, "tasks"),
    "tasks": (training.tasks, "tasks"),
    "further-tasks": (
        partial(training.tasks, suites=("no-base", "held-out", "strategies")),
        "tasks",
    ),
    "qualities": (training.qualities, "tasks"),
    "language": (training.language, "tasks"),
    "peers": (training.peers, "tasks"),
    "closest-peers": (partial(training.peers, suite="closest"), "tasks"),
    "secure": (training.secure, "secure"),
    "cost": (speed.cost, "speed"),
    "node-round": (speed.node_round, "speed"),
    "no-constriction": (speed.no_constriction, "speed/no-constriction"),
    "paper-round": (speed.paper_round, "speed"),
    "scaling": (speed.scaling, "speed"),
    "server-round": (speed.server_round, "speed"),
    "fleet": (speed.fleet, "speed"),
    "streaming": (speed.streaming, "speed"),
    "trace": (speed.trace, "speed"),
    **{
        "-".join(filter(None, key)).lower(): (partial(paper.panel_table, *key), "")
        for key in paper.SHOWN
    },
}


def pages(root: Path) -> list[Path]:
    return sorted([*root.glob("*.md"), *root.glob("docs/*.md"), *root.glob("benchmarks/*.md")])


def filled(text: str, results: Path) -> str:
    """`text` with today's figures in each of its regions."""

    def region(found: re.Match[str]) -> str:
        figure, place = FIGURES[found[2]]
        return f"{found[1]}{figure(results / place)}\n{found[3]}"

    return _REGION.sub(region, text)


def main(*, root: Path = Path()) -> None:
    for page in pages(root):
        page.write_text(filled(page.read_text(encoding="utf-8"), root / "results"), "utf-8")
    picture.draw(root / "results" / "headline", root / PICTURE)


if __name__ == "__main__":
    command(main)
