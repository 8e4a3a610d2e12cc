"""Threads, and the files in which the benchmarks of speed keep their raw results."""

import json
import logging
import os
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from m22_flwr import Codec, M22Plus, Unbiased
from m22_flwr.experiment.files import write_text

VERSION = 1
RATE = 0.3
RESULTS = Path("results/speed")
UPLINKS: dict[str, Codec] = {"Unbiased": Unbiased(rate=RATE), "M22Plus": M22Plus(rate=RATE)}


def use_threads(count: int) -> None:
    """For the libraries that are loaded, those that are not, and new processes."""
    threadpool_limits(count)
    os.environ.update({f"{name}_NUM_THREADS": str(count) for name in ("OMP", "OPENBLAS", "MKL")})


def quiet() -> None:
    """Keep Flower's log of each round out of the table."""
    logging.getLogger("flwr").setLevel(logging.ERROR)


def save(path: Path, **result: object) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, json.dumps({"version": VERSION, **result}, indent=1) + "\n")


def print_last_bits(result: dict[str, Any], values: float) -> None:
    """A sketched round takes a few tenths of a bit, and a rounded one about a bit or more."""
    up, down = (8 * result[f"bytes_{way}_a_node"][-1] / values for way in ("up", "down"))
    print(f"The last round took {up:.2f} bits a value up, and {down:.2f} down.")


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*titles: str) -> None:
    print_row(*titles)
    print("|---" * len(titles) + "|")
