"""A bfloat16 model of a billion values on a real SuperLink and SuperNode, with default settings.

The node has the initial model as a safetensors file, and takes made-up steps. It needs about 16 GB
of memory and of disk. Linux only.
"""

import tempfile
from dataclasses import asdict
from pathlib import Path

from ml_dtypes import bfloat16
from safetensors.numpy import save_file

from benchmarks.common import command, save
from benchmarks.deployment.made_up_node import made_up_model
from benchmarks.deployment.measure import measure
from benchmarks.publish.sockets import billion
from benchmarks.tasks.methods import ADAPTIVE_BASE
from m22_flwr.codecs import float_count
from m22_flwr.store.base import as_arrays


def main(
    *, millions: float = 1000, rounds: int = 3, out: Path = Path("results/billion.json")
) -> None:
    with tempfile.TemporaryDirectory() as folder:
        base = Path(folder, "model.safetensors")
        save_file(made_up_model(1e6 * millions, 64, bfloat16), base)
        model = as_arrays(base)  # It is mapped, and so leaves the memory to the run.
        run, _ = measure(model, ADAPTIVE_BASE, rounds, base=str(base))
    save(out, values=float_count(model), **asdict(run))
    print(billion(out))


if __name__ == "__main__":
    command(main)
