"""Whether a node joins a run whose timeout is too short for it to fetch its first model.

    python -m benchmarks.slow_site

A real SuperLink and two SuperNodes train and evaluate a made-up model, on each of Flower's APIs.
The second node's downlink needs about two timeouts for the first model.
"""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.deployment.measure import Deployment
from benchmarks.deployment.relay import UNLIMITED
from benchmarks.deployment.terminals import CommandError
from benchmarks.speed import common
from benchmarks.tasks.methods import ADAPTIVE_BOTH

APPS = {"Message API": ("server", "made_up_node"), "Strategy API": ("legacy_server", "legacy_node")}
_TENSORS, _SHAPE = 8, (512, 512)
_SLOW_LINK, _TIMEOUT_SECONDS, _ROUNDS = (5e6, 0.5e6), 20, 5


def run(deployment: Deployment, apps: tuple[str, str]) -> dict[str, Any]:
    """For the fast and the slow node: the rounds that it trained in, and its bytes down."""
    rng, began = np.random.default_rng(0), time.time()
    model = {str(i): 0.05 * rng.standard_normal(_SHAPE, np.float32) for i in range(_TENSORS)}
    config = {"method": ADAPTIVE_BOTH, "rounds": _ROUNDS, "timeout": _TIMEOUT_SECONDS}
    ledger = deployment.run(model, apps, config)["ledger"]
    used = [entry for entry in ledger if (entry["kind"], entry["status"]) == ("train", "ok")]
    return {
        "joined": [[e["round"] for e in used if e["node"] == n] for n in deployment.node_ids],
        "down": [relay.down.bytes(began) for relay in deployment.relays],
        "ledger": ledger,
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("results/slow-site.json"))
    options, runs = parser.parse_args(argv), {}
    common.print_header("API", "The slow node trains in", "Its bytes down, over the fast node's")
    try:
        with Deployment([UNLIMITED, _SLOW_LINK]) as deployment:
            for name, apps in APPS.items():
                runs[name] = found = run(deployment, apps)
                fast, slow = found["down"]
                common.print_row(name, found["joined"][1], f"{slow / fast:.2f}")
    except (CommandError, OSError) as error:
        sys.exit(f"Error: {error}")
    common.save(options.out, rounds=_ROUNDS, timeout=_TIMEOUT_SECONDS, runs=runs)


if __name__ == "__main__":
    main()
