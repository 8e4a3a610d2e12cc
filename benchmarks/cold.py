"""One encode in a new process, as on a deployed device. Prints its seconds and extra bytes.

Flower is imported before the clock starts, as a device loads it whatever the codec.
"""

import pickle
import re
import sys
import time
from pathlib import Path

import flwr.clientapp  # noqa: F401
import numpy as np


def _resident(field: str) -> int:
    match = re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert match
    return 1024 * int(match[1])


def main() -> None:
    with np.load(sys.argv[1]) as stored:
        update = {name: tensor for name, tensor in stored.items() if tensor.ndim > 1}
    started = time.process_time()
    contender = pickle.load(sys.stdin.buffer)
    # A small update first, so that the libraries' own memory is not billed to the encoder.
    contender.encode({"w": np.random.default_rng(0).standard_normal((64, 64), np.float32)})
    Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
    before = _resident("VmRSS")
    contender.encode(update)
    print(time.process_time() - started, _resident("VmHWM") - before)


if __name__ == "__main__":
    main()
