"""The table of savings, from the runs' counts and Flower's measured overhead."""

import json
from pathlib import Path
from typing import Any

from benchmarks.tasks.methods import ADAPTIVE_BOTH, PLAIN

ROUNDS = (3, 10, 30)


def saving(result: dict[str, Any], rounds: int, overhead: dict[str, dict[str, int]]) -> float:
    """How many times fewer bytes the first `rounds` take, with the overhead of each message."""

    def size(method: str) -> int:
        counts = result["runs"][method][rounds - 1]
        requests = sum(counts[kind] * each for kind, each in overhead[method].items())
        return int(counts["up"] + counts["down"] + requests)

    return size(PLAIN) / size(ADAPTIVE_BOTH)


def table(folder: Path, overhead_file: Path) -> str:
    """Markdown, with a row for each result in `folder`."""
    overhead = json.loads(overhead_file.read_text())["per_message"]
    results = [json.loads(path.read_text()) for path in folder.glob("*.json")]
    titles = ["Values", "Nodes", *(f"{n} rounds" for n in ROUNDS), "Final accuracy", "Plain's"]
    rows = [titles, ["---"] * len(titles)]
    for result in sorted(results, key=lambda each: each["values"]):
        runs, row = result["runs"], [f"{result['values']:,}", str(result["nodes"])]
        for rounds in ROUNDS:
            was_run = rounds <= len(runs[PLAIN])
            row.append(f"{saving(result, rounds, overhead):.1f}×" if was_run else "")
        row += [f"{runs[method][-1]['accuracy']:.1%}" for method in (ADAPTIVE_BOTH, PLAIN)]
        rows.append(row)
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
