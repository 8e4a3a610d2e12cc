"""The seconds of a whole run, plain and with the two lines, on a link of --mbits up and down.

A real SuperLink and two SuperNodes run FedAvg over TLS, and train and evaluate the models small,
medium or resnet18 on CIFAR-10. Each node is behind a throttled relay of its own. The two runs of a
pair follow each other at once, and take turns to go first. Finished pairs are kept.
"""

import compileall
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import command, read, require, save
from benchmarks.deployment.cifar_node import IMAGES, MODELS
from benchmarks.deployment.measure import Deployment
from benchmarks.deployment.terminals import ROOT
from benchmarks.publish.sockets import seconds
from benchmarks.tasks.methods import ADAPTIVE_BOTH, PLAIN
from m22_flwr.experiment.tasks.data import load_folder

NODES, ROUNDS = 2, 5


def main(
    models: Sequence[str],
    *,
    data_dir: Path,
    mbits: Sequence[float] = (5.0, 20.0),
    pairs: int = 1,
    out: Path = Path("results/slow-link"),
) -> None:
    require(
        {*models} <= MODELS.keys() and len(mbits) == 2,
        f"Give two --mbits, and models among {', '.join(MODELS)}.",
    )
    (up, down), cifar = mbits, load_folder(data_dir / "cifar10").train
    drawn = np.random.default_rng(0).choice(len(cifar), (NODES, ROUNDS + 1, IMAGES), replace=False)
    for package in ("m22_flwr", "benchmarks"):  # As pip does when it installs one.
        compileall.compile_dir(ROOT / package, quiet=1)
    with Deployment([(1e6 * up, 1e6 * down)] * NODES) as deployment:
        data = deployment.home / "data.npz"
        np.savez(data, images=cifar.pixels[drawn], labels=cifar.labels[drawn])
        for name in models:
            path, config = out / f"{name}-{up:g}-{down:g}.json", {"model": name, "data": str(data)}
            done = read(path)["pairs"] if path.exists() else []
            for number in range(len(done), pairs):
                torch.manual_seed(number + 1)
                model = {key: each.numpy() for key, each in MODELS[name]().state_dict().items()}
                order = (ADAPTIVE_BOTH, PLAIN) if number % 2 else (PLAIN, ADAPTIVE_BOTH)
                runs = (
                    deployment.measure(model, m, ROUNDS, "deployment.cifar_node:app", config)
                    for m in order
                )
                done.append(dict(zip(order, map(asdict, runs), strict=True)))
                values = sum(tensor.size for tensor in model.values())
                save(path, model=name, values=values, mbits=mbits, pairs=done)
    print(seconds(out))


if __name__ == "__main__":
    command(main)
