"""The pages of the project, and their code blocks."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("spec/*.md")),
    ROOT / "benchmarks" / "README.md",
    *sorted(ROOT.glob("examples/**/*.md")),
]


def blocks(page):
    """Each block's language and text."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def written_in(language, page):
    return [text for found, text in blocks(page) if found == language]


def name_of(page):
    return str(page.relative_to(ROOT))
