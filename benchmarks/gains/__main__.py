"""Who gains: the saving of a whole run, by the model's size and the number of rounds.

    python -m benchmarks.gains --values 10000 100000 1000000
    python -m benchmarks.gains --values 10000000 --nodes 4
    python -m benchmarks.gains      # only print the table

A network learns the digits from random weights, so no node has a base. Half of the nodes train in
each round, and all evaluate. M22 has `Adaptive()` both ways. The arrays' bytes are counted in this
process, and each message is charged what `benchmarks.overhead` measured on a real socket.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from flwr.app import ArrayRecord

from benchmarks import overhead
from benchmarks.gains import federation, network
from benchmarks.gains.table import ROUNDS, table
from benchmarks.speed import common
from benchmarks.tasks.methods import ADAPTIVE_BOTH, PLAIN


def record(values: int, options: argparse.Namespace) -> None:
    """Run one size with M22 and without, and save the counts."""
    model = network.initial_model(values, options.seed)
    shape = {"nodes": options.nodes, "rounds": options.rounds, "seed": options.seed}
    runs = {m: federation.run(ArrayRecord(model), m, **shape) for m in (PLAIN, ADAPTIVE_BOTH)}
    true_values = sum(tensor.size for tensor in model)
    common.save(options.out / f"{values}-values.json", values=true_values, **shape, runs=runs)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--values", type=int, nargs="*", default=[], help="the sizes to run")
    parser.add_argument("--nodes", type=int, default=10, choices=range(4, 11))
    parser.add_argument("--rounds", type=int, default=max(ROUNDS))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--overhead", type=Path, default=overhead.RESULT)
    parser.add_argument("--out", type=Path, default=Path("results/gains"))
    options = parser.parse_args(argv)
    if options.rounds < 1 or options.seed < 0 or any(size < 1000 for size in options.values):
        parser.error("--rounds must be 1 or more, --seed 0 or more, and --values 1000 or more")
    if not options.overhead.is_file():
        parser.error(f"there is no {options.overhead}: run benchmarks.overhead first")
    common.use_threads(1)
    common.quiet()
    for values in options.values:
        print(f"Running {values:,} values", file=sys.stderr, flush=True)
        record(values, options)
    print(table(options.out, options.overhead))


if __name__ == "__main__":
    main()
