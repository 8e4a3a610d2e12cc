"""What Flower's own requests add to each message on a node's socket, with M22 and without.

A real SuperLink and one SuperNode run FedAvg over TLS and with node authentication. The node adds
a made-up step to a small model. The overhead is all bytes above TCP, both ways, less those of the
arrays: the mean over the rounds after first contact. It includes the node's polls and heartbeats.
"""

from dataclasses import asdict
from pathlib import Path
from statistics import fmean

from benchmarks.common import command, require, save
from benchmarks.deployment.made_up_node import made_up_model
from benchmarks.deployment.measure import Measurement, Span, measure
from benchmarks.publish.sockets import overhead
from benchmarks.tasks.methods import ADAPTIVE_BOTH, PLAIN
from m22_flwr.flower.wire import record_bytes, to_record


def per_message(run: Measurement, model_bytes: int) -> dict[str, int]:
    """The overhead of a training message with its reply, and of an evaluation with its own."""

    def beside_arrays(span: Span, plain_models: int) -> int:
        if span.billed_up is None or span.billed_down is None:
            return span.up + span.down - plain_models * model_bytes
        return span.up + span.down - span.billed_up - span.billed_down

    training = fmean(beside_arrays(span, plain_models=2) for span in run.trainings[1:])
    both = fmean(beside_arrays(span, plain_models=3) for span in run.rounds[1:])
    return {"train": round(training), "evaluate": round(both - training)}


def main(*, tensors: int = 6, rounds: int = 3, out: Path = Path("results/overhead.json")) -> None:
    require(rounds > 1, "It takes 2 rounds or more.")
    model = made_up_model(tensors * 128**2, tensors)
    size = sum(map(len, record_bytes(to_record(model)).values()))
    runs = {method: measure(model, method, rounds)[0] for method in (PLAIN, ADAPTIVE_BOTH)}
    found = {method: per_message(run, size) for method, run in runs.items()}
    raw = {method: asdict(run) for method, run in runs.items()}
    save(out, tensors=tensors, model_bytes=size, per_message=found, runs=raw)
    print(overhead(out))


if __name__ == "__main__":
    command(main)
