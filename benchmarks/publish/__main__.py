"""Rewrite the tables of the README and the manual, and the README's picture, from `results/`.

    python -m benchmarks.publish

A table stands between `<!-- figures: NAME -->` and `<!-- /figures -->`. Nothing is measured here.
"""

import argparse
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from benchmarks.publish import paper, picture, sockets, speed, training

PICTURE = Path("docs/figures/headline.svg")
_REGION = re.compile(r"(<!-- figures: ([\w-]+) -->\n).*?(<!-- /figures -->)", re.DOTALL)
#: Each gives Markdown for a folder of results.
FIGURES: dict[str, Callable[[Path], str]] = {
    "headline": sockets.headline,
    "headline-in-full": sockets.headline_in_full,
    "cost": speed.cost,
    "gains": sockets.gains,
    "seconds": sockets.seconds,
    "slow-site": sockets.slow_site,
    "billion": sockets.billion,
    "overhead": sockets.overhead,
    "tasks-in-short": training.in_short,
    "tasks": training.tasks,
    "further-tasks": training.further_tasks,
    "qualities": training.qualities,
    "secure": training.secure,
    "node-round": speed.node_round,
    "paper-round": speed.paper_round,
    "scaling": speed.scaling,
    "no-constriction": speed.no_constriction,
    "server-round": speed.server_round,
    "fleet": speed.fleet,
    "language": training.language,
    "lora": training.lora,
    "lora-example": sockets.lora_example,
    "peers": training.peers,
    "streaming": speed.streaming,
    "trace": speed.trace,
    "figure-3-332k": partial(paper.panel_table, "figure-3", "332k"),
    "figure-3-996k": partial(paper.panel_table, "figure-3", "996k"),
    "figure-4": partial(paper.panel_table, "figure-4", ""),
    "figure-5-resnet18": partial(paper.panel_table, "figure-5", "ResNet18"),
    "figure-5-vgg16": partial(paper.panel_table, "figure-5", "VGG16"),
    "figure-3-adam": partial(paper.panel_table, "figure-3-adam", ""),
    "three-seeds": partial(paper.panel_table, "three-seeds", ""),
}


def pages(root: Path) -> list[Path]:
    return [root / "README.md", *sorted(root.glob("docs/*.md"))]


def filled(text: str, results: Path) -> str:
    """`text` with today's figures in each of its regions."""
    return _REGION.sub(lambda found: f"{found[1]}{FIGURES[found[2]](results)}\n{found[3]}", text)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--root", type=Path, default=Path(), help="the checkout (default: here)")
    root = parser.parse_args(argv).root
    for page in pages(root):
        text = page.read_text(encoding="utf-8")
        if (new := filled(text, root / "results")) != text:
            page.write_text(new, encoding="utf-8")
            print(f"Wrote {page}")
    picture.draw(root / "results", root / PICTURE)


if __name__ == "__main__":
    main()
