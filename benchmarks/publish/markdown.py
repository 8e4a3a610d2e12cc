"""Tables and paragraphs, as they stand between two comments of a page."""

from collections.abc import Iterable, Sequence
from textwrap import fill


def table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [titles, ["---"] * len(titles), *rows]
    return "\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def paragraph(text: str) -> str:
    return fill(text, 100, break_long_words=False, break_on_hyphens=False)
