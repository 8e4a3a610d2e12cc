"""Train a task under Flower's SecAgg+, plain or compressed, and count all bytes of the run.

The bytes are those of arrays, masked vectors, keys, shares and settings. `silos` and `finetune`
are the tasks of `python -m benchmarks.tasks`, whose help says what --data-dir must hold.
"""

import argparse
import json
import logging
import sys
from pathlib import Path

from benchmarks.secure import digits
from benchmarks.secure.federation import Task, federate
from benchmarks.tasks import training
from benchmarks.tasks.__main__ import ENCODER
from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.recipes import RECIPES, WITH_BASE
from benchmarks.tasks.workloads import make_workload

_DIGITS_DROP_OUT = 0.1


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.secure", description=__doc__)
    parser.add_argument("task", choices=("digits", "silos", "finetune"))
    parser.add_argument("methods", nargs="+", choices=("plain", "m22"))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1], help="0 is for tuning")
    parser.add_argument("--rounds", type=int, help="stop early; default: all of the task's")
    parser.add_argument("--data-dir", type=Path, default=Path("data"), help="default: %(default)s")
    parser.add_argument("--out", type=Path, default=Path("results/secure"))
    args = parser.parse_args()

    training.prepare_process()
    logging.getLogger("flwr").setLevel(logging.ERROR)
    logging.getLogger("flwr.m22").setLevel(logging.INFO)
    args.out.mkdir(parents=True, exist_ok=True)
    for seed in args.seeds:
        task = _task(args.task, seed, args.data_dir)
        for method in args.methods:
            _run(task, f"{args.task}_{method}_seed{seed}", method, args)


def _task(name: str, seed: int, data_dir: Path) -> Task:
    if name == "digits":
        own = digits.Digits(seed)
        sizes = [len(share) for share in own.shares]
        return Task(
            workload=own, recipe=digits.RECIPE, seed=seed, weights=sizes, drop_out=_DIGITS_DROP_OUT
        )
    recipe = RECIPES[name]
    try:
        workload = make_workload(
            name, nodes=recipe.nodes, seed=seed, data_dir=data_dir, encoder=ENCODER
        )
    except BenchmarkError as error:
        sys.exit(f"Error: {error}")
    weights, has_base = [1] * recipe.nodes, name in WITH_BASE
    return Task(workload=workload, recipe=recipe, seed=seed, weights=weights, has_base=has_base)


def _run(task: Task, name: str, method: str, args: argparse.Namespace) -> None:
    warnings: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            warnings.append(record.getMessage())
        return True

    logging.getLogger("flwr.m22").addFilter(note)
    result = federate(task, args.rounds or task.recipe.rounds, compressed=method == "m22")
    logging.getLogger("flwr.m22").removeFilter(note)
    result |= {"weights": list(task.weights), "warnings": warnings}
    (args.out / f"{name}.json").write_text(json.dumps(result, indent=1) + "\n")
    up, down = sum(result["uplink_bytes"]), sum(result["downlink_bytes"])
    print(
        f"{name}: accuracy {result['accuracy']:.2%}, loss {result['loss']:.4f}, {up:,} bytes up, "
        f"{down:,} down, {up + down:,} together, {result['cpu_seconds']:.0f} s",
        flush=True,
    )


if __name__ == "__main__":
    main()
