"""Results in, Markdown out."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any


def read(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """With a blank line on each side, which parts it from the comments around it."""
    lines = [titles, ["---"] * len(titles), *rows]
    return "\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
