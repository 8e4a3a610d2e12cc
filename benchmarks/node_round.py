"""A node's whole round, at 0.3 bits and with `Adaptive()`, beside NNCodec and EDEN.

    python -m benchmarks.node_round [MODEL or FILE.npz ...] [--data-dir DIR]

The round is the time from a message entering `m22_mod` to its reply leaving, less the training:
read the copy, decode the change, store the copy, encode the reply, and keep any memory. The peers
only encode and decode the update's weights. Times are CPU times on one thread. Linux only.
"""

import argparse
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.contenders import Contender, installed_peers, peers_for
from benchmarks.speed import common
from benchmarks.speed.federation import WARM_UP_ROUNDS, Federation
from benchmarks.updates import MODELS, load_weights, update_file
from m22_flwr import Adaptive, Codec
from m22_flwr.arrays import Tensors
from m22_flwr.codecs import float_count


def measure(
    path: Path, peers: set[str], repeats: int, cold: int
) -> dict[str, dict[str, list[float]]]:
    """For each contender, the seconds of `warm` rounds and of `cold` ones, in a new process."""
    weights = load_weights(path)
    uplinks: dict[str, Codec | Adaptive] = {"Adaptive": Adaptive(), **common.UPLINKS}
    federations = {name: Federation(path, codec) for name, codec in uplinks.items()}
    others = peers_for(weights, peers, common.RATE)
    warm: dict[str, Callable[[], float]] = {
        **{name: partial(_round, each, None) for name, each in federations.items()},
        **{name: partial(_both_ways, each, weights) for name, each in others.items()},
    }
    for name, timed in warm.items():
        for _ in range(WARM_UP_ROUNDS if name in federations else 1):
            timed()
    times = {name: {"warm": list[float](), "cold": []} for name in warm}
    for _ in range(repeats):  # In turns, so that a drift in the machine's speed hits all alike.
        for name, timed in warm.items():
            times[name]["warm"].append(timed())
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(cold):
            for name, federation in federations.items():
                times[name]["cold"].append(_round(federation, Path(folder)))
            for name, peer in others.items():
                command = [sys.executable, "-m", "benchmarks.cold", str(path), "--decode"]
                output = subprocess.check_output(command, input=pickle.dumps(peer))
                times[name]["cold"].append(float(output.split()[-2]))
    return times


def _round(federation: Federation, folder: Path | None) -> float:
    return federation.round(folder).cpu


def _both_ways(peer: Contender, weights: Tensors) -> float:
    started = time.process_time()
    peer.decode(peer.encode(weights), weights)
    return time.process_time() - started


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=["cnn", "resnet18"], help=", ".join(MODELS))
    parser.add_argument("--data-dir", type=Path, help="{train,test}/<class>/ (default: digits)")
    parser.add_argument("--cache", type=Path, default=Path("runs/updates"))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cold-repeats", type=int, default=1)
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--out", type=Path, default=common.RESULTS)
    options = parser.parse_args(argv)
    if min(options.repeats, options.cold_repeats) < 1:
        parser.error("each kind of repeats must be 1 or more")
    common.use_threads(1)
    common.quiet()
    peers = set() if options.no_peers else installed_peers()
    common.print_header("Update", "Codec", "ms", "ns a value", "Against NNCodec", "Cold, s")
    for model in options.models:
        path = update_file(model, options.data_dir, options.cache)
        with np.load(path) as update:
            values = float_count(update)
        times = measure(path, peers, options.repeats, options.cold_repeats)
        stem = Path(model).stem
        common.save(options.out / f"node-round-{stem}.json", values=values, seconds=times)
        warm = {name: median(each["warm"]) for name, each in times.items()}
        for name, seconds in warm.items():
            ratio = f"{warm['NNCodec'] / seconds:.1f}×" if "NNCodec" in warm else ""
            figures = f"{1e3 * seconds:.0f}", f"{1e9 * seconds / values:.0f}", ratio
            common.print_row(stem, name, *figures, f"{median(times[name]['cold']):.2f}")


if __name__ == "__main__":
    main()
