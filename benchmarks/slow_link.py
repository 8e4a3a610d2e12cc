"""The seconds of a whole run, plain and with the two lines, on a link of a given speed.

    python -m benchmarks.slow_link small medium resnet18 --mbits 5 20 --pairs 3 --data-dir DATA

A real SuperLink and two SuperNodes run FedAvg over TLS, and train and evaluate on CIFAR-10 in each
round. Each node is behind a throttled relay of its own. The two runs of a pair follow each other
at once, and take turns to go first. Finished pairs are kept, so the command can be resumed.
"""

import argparse
import compileall
import json
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch

from benchmarks.deployment.cifar_node import IMAGES, MODELS
from benchmarks.deployment.measure import Deployment
from benchmarks.deployment.terminals import ROOT, CommandError
from benchmarks.speed import common
from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.methods import ADAPTIVE_BOTH, PLAIN
from benchmarks.tasks.workloads.cifar import load_cifar

NODES, ROUNDS = 2, 5


def write_data(data_dir: Path, path: Path) -> None:
    """Images and labels, by node and by round."""
    cifar = load_cifar(data_dir)
    shape = NODES, ROUNDS + 1, IMAGES
    drawn = np.random.default_rng(0).choice(len(cifar["train_labels"]), shape, replace=False)
    np.savez(path, images=cifar["train_images"][drawn], labels=cifar["train_labels"][drawn])


def run_pairs(deployment: Deployment, name: str, options: argparse.Namespace) -> None:
    up, down = options.mbits
    path = options.out / f"{name}-{up:g}-{down:g}.json"
    pairs = json.loads(path.read_text(encoding="utf-8"))["pairs"] if path.exists() else []
    config = {"model": name, "data": str(deployment.home / "data.npz")}
    for number in range(len(pairs), options.pairs):
        torch.manual_seed(number + 1)
        model = {key: tensor.numpy() for key, tensor in MODELS[name]().state_dict().items()}
        order = (ADAPTIVE_BOTH, PLAIN) if number % 2 else (PLAIN, ADAPTIVE_BOTH)
        runs = {m: deployment.measure(model, m, ROUNDS, "cifar_node", config) for m in order}
        pairs.append({method: asdict(run) for method, run in runs.items()})
        values = sum(tensor.size for tensor in model.values())
        common.save(path, model=name, values=values, mbits=options.mbits, pairs=pairs)
        plain, own = runs[PLAIN].seconds, runs[ADAPTIVE_BOTH].seconds
        common.print_row(name, plain, own, f"{plain / own:.2f}×")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="+", choices=MODELS)
    parser.add_argument("--mbits", nargs=2, type=float, default=[5, 20], metavar=("UP", "DOWN"))
    parser.add_argument("--pairs", type=int, default=1)
    parser.add_argument("--data-dir", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("results/slow-link"))
    options = parser.parse_args(argv)
    up, down = options.mbits
    if not min(up, down) >= 0.01:
        parser.error("--mbits must be 0.01 or more")
    for package in ("m22_flwr", "benchmarks"):  # As pip does when it installs one.
        compileall.compile_dir(ROOT / package, quiet=1)
    common.print_header("Model", "Plain, s", "The two lines, s", "Faster")
    try:
        with Deployment([(1e6 * up, 1e6 * down)] * NODES) as deployment:
            write_data(options.data_dir, deployment.home / "data.npz")
            for name in options.models:
                run_pairs(deployment, name, options)
    except (BenchmarkError, CommandError, OSError) as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()
