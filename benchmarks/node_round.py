"""A node's whole round, at 0.3 bits and with `Adaptive()`, beside NNCodec and EDEN.

A model is cnn, resnet18, vgg16, a task, or an update's .npz file. The round is the CPU time from a
message entering `m22_mod` to its reply leaving, less the training. The node reads its copy, decodes
the change, stores the copy, encodes the reply, and keeps any residual. The peers only encode and
decode.
"""

import pickle
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import command, save, use_threads
from benchmarks.publish.speed import RESULTS, node_round
from benchmarks.speed.contenders import Peer, peers_for, timed
from benchmarks.speed.federation import UPLINKS, Federation
from benchmarks.speed.updates import CACHE, load_weights, update_file
from m22_flwr import Adaptive
from m22_flwr.codecs import float_count


def measure(path: Path, repeats: int, *, with_peers: bool) -> dict[str, dict[str, list[float]]]:
    """For each contender, the seconds of `warm` rounds, and of a `cold` one in a new process."""
    ours = {"Adaptive": Federation(path, Adaptive())}
    ours |= {name: Federation(path, codec) for name, codec in UPLINKS.items()}
    weights = load_weights(path)
    peers = peers_for(weights) if with_peers else {}
    turns = [  # So a drift in the machine's speed hits all alike. The first turn warms up.
        {name: federation.round().cpu for name, federation in ours.items()}
        | {name: timed(peer, weights)["client"] for name, peer in peers.items()}
        for _ in range(1 + repeats)
    ]
    with TemporaryDirectory() as folder:
        cold = {name: federation.round(Path(folder)).cpu for name, federation in ours.items()}
    cold |= {name: _cold(peer, path) for name, peer in peers.items()}
    return {name: {"warm": [t[name] for t in turns[1:]], "cold": [cold[name]]} for name in cold}


def _cold(peer: Peer, path: Path) -> float:
    line = [sys.executable, "-m", "benchmarks.speed.cold", str(path)]
    return float(subprocess.check_output(line, input=pickle.dumps(peer)).split()[-1])


def main(
    models: Sequence[str] = ("cnn", "resnet18"),
    *,
    data_dir: Path | None = None,
    repeats: int = 5,
    no_peers: bool = False,
    out: Path = RESULTS,
) -> None:
    use_threads(1)
    for model in models:
        with np.load(path := update_file(model, data_dir, CACHE)) as update:
            values = float_count(update)
        seconds = measure(path, repeats, with_peers=not no_peers)
        save(out / f"node-round-{Path(model).stem}.json", values=values, seconds=seconds)
    print(node_round(out))


if __name__ == "__main__":
    command(main)
