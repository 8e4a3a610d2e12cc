"""A bfloat16 model of a billion values on a real SuperLink and SuperNode, with default settings.

    python -m benchmarks.billion [--millions 1000] [--rounds 3]

It has `Adaptive()` both ways, and federated evaluation. The node has the initial model as a
safetensors file, and takes made-up steps. It needs about 16 GB of memory and of disk. Linux only.
"""

import argparse
import math
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
from ml_dtypes import bfloat16
from safetensors.numpy import save_file

from benchmarks.deployment.measure import measure
from benchmarks.deployment.terminals import CommandError
from benchmarks.publish.sockets import billion_table
from benchmarks.speed import common
from benchmarks.tasks.methods import ADAPTIVE_BOTH
from m22_flwr.arrays import Array
from m22_flwr.codecs import float_count
from m22_flwr.store.base import as_arrays

_TENSORS = 64
_SPREAD = 0.07


def made_up_model(values: float) -> dict[str, Array]:
    """Square matrices with at least so many values in all."""
    rng, side = np.random.default_rng(0), math.ceil(math.sqrt(values / _TENSORS))
    draws = (rng.random((side, side), np.float32) - 0.5 for _ in range(_TENSORS))
    return {f"layer{at}": (_SPREAD * each).astype(bfloat16) for at, each in enumerate(draws)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--millions", type=float, default=1000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results/billion.json"))
    options = parser.parse_args(argv)
    if options.rounds < 1 or not 0.1 <= options.millions < math.inf:
        parser.error("it takes 1 round or more, and --millions of at least 0.1")
    with tempfile.TemporaryDirectory() as folder:
        base = Path(folder, "model.safetensors")
        save_file(made_up_model(1e6 * options.millions), base)
        model = as_arrays(base)  # It is mapped, and so leaves the memory to the run.
        try:
            config = {"base": str(base)}
            run = measure(model, ADAPTIVE_BOTH, options.rounds, node="half_node", config=config)[0]
        except CommandError as error:
            sys.exit(f"Error: {error}")
    common.save(options.out, values=float_count(model), **asdict(run))
    print(billion_table(options.out))


if __name__ == "__main__":
    main()
