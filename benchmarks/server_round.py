"""The server's CPU time and peak memory for a round of many replies, with M22 and without.

The model is cnn, resnet18, vgg16, a task, an update's .npz file, or millions of made-up values, as
in 4m. So many replies are --distinct, and the others are copies. All that the server's process does
in a round counts, in both directions. With `--white`, made-up steps are white noise and training
undoes some of an error, so the model is rounded and not sketched.
"""

import re
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

from flwr.serverapp.strategy import FedAvg

from benchmarks.common import command, require, save
from benchmarks.publish.speed import RESULTS, server_round
from benchmarks.speed.node import forget_peak, resident
from benchmarks.speed.remote import RemoteGrid
from benchmarks.speed.server import afresh, bytes_a_node, serve
from benchmarks.speed.steps import WHITE_UNDOING, initial_model, write_update
from benchmarks.speed.updates import CACHE, update_file
from benchmarks.tasks.methods import ADAPTIVE_BOTH, PLAIN


def measure(
    method: str, rounds: int, update: Path, replies: int, distinct: int, undoing: float
) -> dict[str, Any]:
    """A steady round is the median of those after first contact."""
    model, grid = initial_model(update), RemoteGrid(update, replies, distinct, undoing)
    before = forget_peak()
    seconds, ledger = serve(grid, FedAvg(fraction_evaluate=0), method, model, rounds)
    return {
        "seconds": seconds,
        "steady_seconds": median(seconds[1:]),
        "peak_models": (resident("VmHWM") - before) / model.count_bytes(),
        "model_bytes": model.count_bytes(),
        **bytes_a_node(ledger, replies),
    }


def main(
    model: str = "4m",
    *,
    replies: int = 60,
    distinct: int | None = None,
    rounds: int = 5,
    white: bool = False,
    data_dir: Path | None = None,
    out: Path = RESULTS,
) -> None:
    millions = re.fullmatch(r"(\d+(?:\.\d+)?)m", model)
    require(min(replies, rounds) > 1, "--replies and --rounds must be 2 or more.")
    require(millions or not white, "--white is for made-up values, as in 4m.")
    with tempfile.TemporaryDirectory() as folder:
        update = Path(folder, f"{model}.npz") if millions else update_file(model, data_dir, CACHE)
        if millions:
            write_update(update, 1e6 * float(millions[1]), is_white=white)
        found = {  # What a plain reply holds makes no difference to the server.
            method: afresh(measure, method, rounds, update, replies, count, white * WHITE_UNDOING)
            for method, count in ((PLAIN, 1), (ADAPTIVE_BOTH, distinct or replies))
        }
    name = f"server-round-{update.stem}-fedavg{'-white' * white}.json"
    save(out / name, white=white, replies=replies, distinct=distinct or replies, methods=found)
    print(server_round(out))


if __name__ == "__main__":
    command(main)
