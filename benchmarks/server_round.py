"""The server's CPU time and peak memory for a round of many replies, with M22 and without.

    python -m benchmarks.server_round 4m --replies 60 [--white]
    python -m benchmarks.server_round resnet18 --replies 100 --distinct 10 --rounds 4
    python -m benchmarks.server_round resnet18 --replies 20 --distinct 4 --rounds 3 --strategy own

M22 has `Adaptive()` both ways. All that the server's process does in a round counts, in both
directions. The nodes and the transport do not. A steady round is the median of those after first
contact. With `--white`, made-up steps are white noise and training undoes some of an error, so
the model is rounded and not sketched. Linux only.
"""

import argparse
import re
import tempfile
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any

from flwr.app import ArrayRecord, Message, MetricRecord
from flwr.serverapp.strategy import FedAvg

from benchmarks.scaling import write_update
from benchmarks.speed import common
from benchmarks.speed.federation import initial_model
from benchmarks.speed.node import forget_peak, resident
from benchmarks.speed.remote import RemoteGrid
from benchmarks.speed.steps import WHITE_UNDOING
from benchmarks.tasks.methods import ADAPTIVE_BOTH, PLAIN, wrap
from benchmarks.updates import MODELS, update_file

_MILLIONS = re.compile(r"(\d+(?:\.\d+)?)m")


class OwnStrategy(FedAvg):
    """M22 cannot know what this does with its replies, and so decodes each into a model."""

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        return super().aggregate_train(server_round, replies)


STRATEGIES = {"fedavg": FedAvg, "own": OwnStrategy}


def serve(update: Path, method: str, options: argparse.Namespace) -> dict[str, Any]:
    """Each round's CPU time, and the peak over the level before the strategy was made."""
    common.quiet()
    model, clock = initial_model(update), []
    # What a plain reply holds makes no difference to the server.
    distinct = 1 if method == PLAIN else options.distinct
    undoing = WHITE_UNDOING if options.white else 0
    with RemoteGrid(update, options.replies, distinct, undoing) as grid:

        def read_clock(number: int, arrays: ArrayRecord) -> None:
            clock.append(time.process_time() - grid.seconds)

        before = forget_peak()
        kind = STRATEGIES[options.strategy]
        strategy = wrap(kind(fraction_evaluate=0, min_available_nodes=options.replies), method)
        strategy.start(grid, model, options.rounds, evaluate_fn=read_clock)
    ledger = getattr(strategy, "ledger", [])
    if unused := [entry for entry in ledger if not entry.used]:
        raise RuntimeError(f"A reply was not used: {unused[0]}")
    seconds = [round(end - start, 3) for start, end in pairwise(clock)]
    one_a_round = ledger[:: options.replies]
    return {
        "seconds": seconds,
        "steady_seconds": median(seconds[1:]),
        "peak_models": (resident("VmHWM") - before) / model.count_bytes(),
        "model_bytes": model.count_bytes(),
        "bytes_up_a_node": [entry.payload_bytes for entry in one_a_round],
        "bytes_down_a_node": [entry.downlink_bytes for entry in one_a_round],
    }


def compare(update: Path, options: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """Run both methods, each in a new process, which holds no memory that the other has freed."""
    results: dict[str, dict[str, Any]] = {}
    common.print_header(
        "Method", "First round, CPU s", "Steady round, CPU s", "Against plain", "Peak, in models"
    )
    for method in (PLAIN, ADAPTIVE_BOTH):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            result = results[method] = process.submit(serve, update, method, options).result()
        result["against_plain"] = result["steady_seconds"] / results[PLAIN]["steady_seconds"]
        common.print_row(
            method,
            f"{result['seconds'][0]:.2f}",
            f"{result['steady_seconds']:.2f}",
            f"{result['against_plain']:.2f}×",
            f"{result['peak_models']:.1f}",
        )
    return results


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    models = f"{', '.join(MODELS)}, an update's .npz file, or millions of made-up values, as in 4m"
    parser.add_argument("model", nargs="?", default="4m", help=models)
    parser.add_argument("--replies", type=int, default=60)
    parser.add_argument("--distinct", type=int, help="so many replies differ (default: all)")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--white", action="store_true", help="updates that are not sketched")
    parser.add_argument("--strategy", choices=STRATEGIES, default="fedavg")
    parser.add_argument("--data-dir", type=Path, help="{train,test}/<class>/ (default: digits)")
    parser.add_argument("--cache", type=Path, default=Path("runs/updates"))
    parser.add_argument("--out", type=Path, default=common.RESULTS)
    options = parser.parse_args(argv)
    if options.distinct is None:
        options.distinct = options.replies
    if min(options.replies, options.rounds) < 2 or options.distinct < 1:
        parser.error("--replies and --rounds must be 2 or more, and --distinct 1 or more")
    millions = _MILLIONS.fullmatch(options.model)
    if options.white and not millions:
        parser.error("--white is for made-up values, as in 4m")
    common.use_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        if millions:
            update = Path(folder, f"{options.model}.npz")
            write_update(update, 1e6 * float(millions[1]), is_white=options.white)
        else:
            update = update_file(options.model, options.data_dir, options.cache)
        results = compare(update, options)
    common.print_last_bits(results[ADAPTIVE_BOTH], results[PLAIN]["model_bytes"] / 4)
    suffix = "-white" if options.white else ""
    common.save(
        options.out / f"server-round-{update.stem}-{options.strategy}{suffix}.json",
        white=options.white,
        replies=options.replies,
        distinct=options.distinct,
        methods=results,
    )


if __name__ == "__main__":
    main()
