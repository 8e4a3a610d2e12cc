"""What Flower's own requests add to each message on a node's socket, with M22 and without.

    python -m benchmarks.overhead [--tensors 6] [--rounds 3]

A real SuperLink and one SuperNode run FedAvg over TLS and with node authentication. The node adds
a made-up step to a small model. The overhead is all bytes above TCP, both ways, less those of the
arrays: the mean over the rounds after first contact. It includes the node's polls and heartbeats.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from statistics import fmean

import numpy as np

from benchmarks.deployment.measure import Measurement, Span, measure
from benchmarks.deployment.terminals import CommandError
from benchmarks.speed import common
from benchmarks.tasks.methods import ADAPTIVE_BOTH, PLAIN
from m22_flwr.flower.wire import record_bytes, to_record

RESULT = Path("results/overhead.json")
_SHAPE = (128, 128)


def per_message(run: Measurement, model_bytes: int) -> dict[str, int]:
    """The overhead of a training message with its reply, and of an evaluation with its own."""

    def overhead(span: Span, plain_models: int) -> int:
        if span.billed_up is None or span.billed_down is None:
            return span.up + span.down - plain_models * model_bytes
        return span.up + span.down - span.billed_up - span.billed_down

    training = fmean(overhead(span, plain_models=2) for span in run.trainings[1:])
    both = fmean(overhead(span, plain_models=3) for span in run.rounds[1:])
    return {"train": round(training), "evaluate": round(both - training)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tensors", type=int, default=6)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=RESULT)
    options = parser.parse_args(argv)
    if options.rounds < 2 or options.tensors < 1:
        parser.error("--rounds must be 2 or more, and --tensors 1 or more")
    rng = np.random.default_rng(0)
    model = {str(i): 0.02 * rng.standard_normal(_SHAPE, np.float32) for i in range(options.tensors)}
    model_bytes = sum(map(len, record_bytes(to_record(model)).values()))

    overheads, runs = {}, {}
    common.print_header("Method", "A training, bytes", "An evaluation, bytes")
    for method in (PLAIN, ADAPTIVE_BOTH):
        try:
            run, _ = measure(model, method, options.rounds)
        except (CommandError, OSError) as error:
            sys.exit(f"Error: {error}")
        overheads[method], runs[method] = per_message(run, model_bytes), asdict(run)
        common.print_row(method, *(f"{size:,}" for size in overheads[method].values()))
    common.save(
        options.out, tensors=len(model), model_bytes=model_bytes, per_message=overheads, runs=runs
    )


if __name__ == "__main__":
    main()
