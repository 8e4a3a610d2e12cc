"""Banking77: questions of a bank's customers, each labelled with an intent."""

import csv
from pathlib import Path

from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.workloads.base import data_file


def load_questions(data_dir: Path, split: str) -> list[tuple[str, str]]:
    """The text and the intent of each question of "train" or "test"."""
    path = data_file(data_dir, f"banking77-{split}.csv")
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    if not rows or not all(row.get("text") and row.get("category") for row in rows):
        raise BenchmarkError(f"{path} needs the columns text and category, filled in every row.")
    return [(row["text"], row["category"]) for row in rows]
