"""A whole run of real training on a real SuperLink: test loss against all bytes on the sockets.

Two SuperNodes fine-tune all of a pretrained model, over TLS and with node authentication. Both
train and evaluate in every round. A relay in front of each counts every byte above TCP, from the
node's first connection to the end of the run.
"""

import tempfile
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import accumulate
from pathlib import Path

import torch

from benchmarks.common import command, save
from benchmarks.deployment.measure import measure
from benchmarks.publish.sockets import LABELS, headline_in_full
from benchmarks.tasks.methods import has_base
from benchmarks.tasks.runs import Run
from m22_flwr.experiment.tasks.training import Trainer


def record(trainer: Trainer, method: str, out: Path) -> None:
    settings, model = trainer.settings, trainer.workload.initial()
    with tempfile.TemporaryDirectory() as folder:
        torch.save(trainer, path := Path(folder, "trainer.pt"))
        options = {"trainer": str(path), "asks": has_base(method)}
        run, trained = measure(
            model, method, settings.rounds, "tasks.node:app", settings.clients, **options
        )
    accuracy, loss = trainer.evaluate(trained)
    so_far = accumulate(each.up + each.down for each in run.rounds)
    curve = [
        {"bytes": run.bytes_before + size, "accuracy": metrics["accuracy"], "loss": metrics["loss"]}
        for size, metrics in zip(so_far, run.evaluations, strict=True)
    ]
    facts = {"method": method, "task": settings.task, "seed": settings.seed, "curve": curve}
    save(out / f"{method}.json", **facts, accuracy=accuracy, loss=loss, **asdict(run))


def main(
    *,
    data_dir: Path,
    methods: Sequence[str] = tuple(LABELS),
    task: str = "poets",
    nodes: int = 2,
    rounds: int = 6,
    seed: int = 1,
    out: Path = Path("results/headline"),
) -> None:
    for method in methods:
        settings = Run(task, method, seed).settings(data_dir)
        record(Trainer(replace(settings, clients=nodes, fraction=1, rounds=rounds)), method, out)
    print(headline_in_full(out))


if __name__ == "__main__":
    command(main)
