"""How a node's round grows with the model, and what a second thread gains.

    python -m benchmarks.scaling [--millions 3 11 120]

The models are twelve square layers, which widen with the size. Their updates are made up: noise,
and strong directions whose number grows with the width. Times are on the wall clock, so keep the
machine idle. Linux only.
"""

import argparse
import math
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks.speed import common
from benchmarks.speed.federation import WARM_UP_ROUNDS, Federation
from benchmarks.updates import load_weights
from m22_flwr import Codec, decode

_LAYERS, _STEP_SIZE = 12, 1e-3


def write_update(path: Path, values: float, *, is_white: bool = False) -> int:
    """Returns how many values it has. A white update is only the noise."""
    rng, side = np.random.default_rng(0), math.ceil(math.sqrt(values / _LAYERS))
    rank, layers = 0 if is_white else side // 8, dict[str, Any]()
    strengths = (1 + np.arange(rank, dtype=np.float32)) ** -0.5
    for index in range(_LAYERS):
        left, right = rng.standard_normal((2, side, rank), np.float32)
        noise = rng.standard_normal((side, side), np.float32)
        layers[f"layer{index}"] = _STEP_SIZE * (left * strengths @ right.T + noise)
    np.savez(path, **layers)
    return _LAYERS * side**2


def measure(path: Path, codec: Codec, repeats: int) -> dict[str, Any]:
    """Seconds of the round on one thread and on two, of decoding alone, and the extra bytes."""
    federation = Federation(path, codec)
    for _ in range(WARM_UP_ROUNDS):
        federation.round()
    seconds: dict[str, list[float]] = {"one": [], "two": [], "decode": []}
    for _ in range(repeats):
        for name, threads in (("two", 2), ("one", 1)):
            common.use_threads(threads)
            seconds[name].append(federation.round().wall)
    memory = federation.round(path.parent).memory - federation.plain_memory(path.parent)
    del federation
    update = load_weights(path)
    payload = codec.encode(update)
    for _ in range(repeats):
        started = time.perf_counter()
        decode(payload, update)
        seconds["decode"].append(time.perf_counter() - started)
    return {"seconds": seconds, "extra_bytes": memory}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--millions", nargs="+", type=float, default=[3, 11, 120])
    parser.add_argument("--codecs", nargs="+", choices=common.UPLINKS, default=[*common.UPLINKS])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--out", type=Path, default=common.RESULTS)
    options = parser.parse_args(argv)
    if options.repeats < 1 or not all(0.1 <= size < math.inf for size in options.millions):
        parser.error("it takes 1 repeat or more, and --millions of at least 0.1")
    common.quiet()
    common.print_header("Values", "Uplink", "Round, ns", "Two threads", "Decode, ns", "Extra RAM")
    for millions in options.millions:
        with tempfile.TemporaryDirectory() as folder:
            values = write_update(path := Path(folder, "update.npz"), 1e6 * millions)
            for name in options.codecs:
                result = measure(path, common.UPLINKS[name], options.repeats)
                stem = f"scaling-{millions:g}m-{name.lower()}"
                common.save(options.out / f"{stem}.json", values=values, **result)
                ns = {key: 1e9 * median(each) / values for key, each in result["seconds"].items()}
                gain, memory = ns["one"] / ns["two"], result["extra_bytes"] / (4 * values)
                figures = (
                    f"{ns['one']:.0f}",
                    f"{gain:.2f}×",
                    f"{ns['decode']:.0f}",
                    f"{memory:.1f}×",
                )
                common.print_row(f"{millions:g} million", name, *figures)


if __name__ == "__main__":
    main()
