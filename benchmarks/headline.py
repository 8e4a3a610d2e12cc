"""A whole run of real training on a real SuperLink: test loss against all bytes on the sockets.

    python -m benchmarks.headline --data-dir DIR [--methods plain adaptive-both adaptive-base]
    python -m benchmarks.headline --methods      # only print the table

Two SuperNodes fine-tune all of a pretrained model, over TLS and with node authentication. It is a
language model on Shakespeare, or with `--task finetune` an encoder on Banking77. Both nodes train
and evaluate in every round. A relay in front of each counts every byte above TCP, from the node's
first connection to the end of the run. Each run is saved, and the table shows all in the folder.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import accumulate
from pathlib import Path
from typing import Any

from benchmarks.deployment.measure import measure
from benchmarks.deployment.terminals import CommandError
from benchmarks.speed import common
from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.methods import ADAPTIVE_BASE, ADAPTIVE_BOTH, PLAIN
from benchmarks.tasks.recipes import RECIPES
from m22_flwr.codecs import float_count

METHODS = (PLAIN, ADAPTIVE_BOTH, ADAPTIVE_BASE)
ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
NODES = 2
#: For each task, the steps of a node in a round.
STEPS = {"poets": 4, "finetune": 15}


def record(method: str, options: argparse.Namespace) -> None:
    """Measure one run, and save it."""
    import torch

    from benchmarks.deployment.training_node import Job
    from benchmarks.tasks.training import evaluate
    from benchmarks.tasks.workloads import make_workload

    task, rounds = options.task, options.rounds
    recipe = replace(RECIPES[task], nodes=NODES, sampled=NODES, rounds=rounds, steps=STEPS[task])
    workload = make_workload(
        task, nodes=NODES, seed=options.seed, data_dir=options.data_dir, encoder=options.encoder
    )
    model = {name: weight.numpy() for name, weight in workload.initial.items()}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job.pt")
        torch.save(Job(workload, recipe, options.seed), path)
        run, trained = measure(
            model,
            method,
            recipe.rounds,
            node="training_node",
            nodes=NODES,
            config={"job": str(path), "asks": method == ADAPTIVE_BASE},
        )
    accuracy, loss = evaluate(workload, trained)
    so_far = accumulate(each.up + each.down for each in run.rounds)
    curve = [
        {"bytes": run.bytes_before + size, "accuracy": metrics["accuracy"], "loss": metrics["loss"]}
        for size, metrics in zip(so_far, run.evaluations, strict=True)
    ]
    common.save(
        options.out / f"{method}.json",
        method=method,
        task=task,
        encoder=options.encoder if task == "finetune" else None,
        seed=options.seed,
        recipe=asdict(recipe),
        values=float_count(model),
        accuracy=accuracy,
        loss=loss,
        curve=curve,
        **asdict(run),
    )


def print_table(results: dict[str, dict[str, Any]]) -> None:
    """Accuracy and loss are those of the server's final model. The nodes test their own copies."""
    common.print_header(
        *("Method", "Up, MB", "Down, MB", "Against plain", "Accuracy", "Loss", "On the nodes"),
        *("Nodes' CPU, s", "Server's CPU, s"),
    )
    plain = results.get(PLAIN)
    for method, result in results.items():
        is_comparable = plain is not None and plain["recipe"] == result["recipe"]
        common.print_row(
            method,
            f"{result['up'] / 1e6:,.1f}",
            f"{result['down'] / 1e6:,.1f}",
            f"{_bytes(plain) / _bytes(result):.0f}×" if plain and is_comparable else "",
            f"{result['accuracy']:.1%}",
            f"{result['loss']:.3f}",
            f"{result['curve'][-1]['accuracy']:.1%}",
            f"{result['nodes_cpu_seconds']:.0f}",
            f"{result['server_cpu_seconds']:.0f}",
        )


def _bytes(result: dict[str, Any]) -> int:
    return int(result["up"] + result["down"])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--data-dir", type=Path, help="with the task's data")
    parser.add_argument("--task", choices=STEPS, default="poets")
    parser.add_argument("--encoder", default=ENCODER, help="a BERT model's name, or its folder")
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("results/headline"))
    options = parser.parse_args(argv)
    if options.rounds < 1 or options.seed < 0:
        parser.error("--rounds must be 1 or more, and --seed 0 or more")
    if options.methods and options.data_dir is None:
        parser.error("a run needs --data-dir")
    try:
        for method in options.methods:
            print(f"Running {method}", file=sys.stderr, flush=True)
            record(method, options)
    except (BenchmarkError, CommandError, OSError) as error:
        sys.exit(f"Error: {error}")
    paths = [options.out / f"{method}.json" for method in METHODS]
    print_table({path.stem: json.loads(path.read_text()) for path in paths if path.exists()})


if __name__ == "__main__":
    main()
