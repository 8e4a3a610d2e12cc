"""Tables and paragraphs, as they stand between two comments of a page."""

from collections.abc import Iterable, Sequence
from textwrap import fill


def table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head, *body = (f"| {' | '.join(map(str, line))} |" for line in (titles, *rows))
    return "\n".join(["", head, "|---" * len(titles) + "|", *body, ""])


def paragraph(text: str) -> str:
    return fill(text, 100, break_long_words=False, break_on_hyphens=False)
