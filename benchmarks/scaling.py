"""How a node's round grows with the model, and what a second thread gains.

The updates are made up. Times are on the wall clock, so keep the machine idle.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from timeit import repeat
from typing import Any

from benchmarks.common import command, save, use_threads
from benchmarks.publish.speed import RESULTS, scaling
from benchmarks.speed.federation import UPLINKS, Federation
from benchmarks.speed.steps import write_update
from benchmarks.speed.updates import load_weights
from m22_flwr import Codec, decode


def measure(path: Path, codec: Codec, repeats: int) -> dict[str, Any]:
    """Seconds of the round on one thread and on two, of decoding alone, and the extra bytes."""
    federation, seconds = Federation(path, codec), {"one": [], "two": list[float]()}
    for name, threads in repeats * [("two", 2), ("one", 1)]:
        use_threads(threads)
        seconds[name].append(federation.round().wall)
    memory = federation.round(path.parent).memory - federation.plain_memory(path.parent)
    payload = codec.encode(update := load_weights(path))
    seconds["decode"] = repeat(lambda: decode(payload, update), number=1, repeat=repeats)
    return {"seconds": seconds, "extra_bytes": memory}


def main(
    *, millions: Sequence[float] = (3, 11, 120), repeats: int = 3, out: Path = RESULTS
) -> None:
    use_threads(1)
    for size in millions:
        with tempfile.TemporaryDirectory() as folder:
            values = write_update(path := Path(folder, "update.npz"), 1e6 * size)
            for name, codec in UPLINKS.items():
                result = measure(path, codec, repeats)
                save(out / f"scaling-{size:g}m-{name.lower()}.json", values=values, **result)
    print(scaling(out))


if __name__ == "__main__":
    command(main)
