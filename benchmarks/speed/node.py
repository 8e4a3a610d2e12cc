"""A node that times `m22_mod`. As a module, it handles one message in a new process.

It does not train. It adds a stored update, and the time for that is taken off the clock.
"""

import pickle
import re
import sys
import time
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import numpy as np
from flwr.app import Context, Message
from flwr.clientapp import ClientApp  # noqa: F401  (a node loads it whatever the codec)
from numpy.typing import NDArray

from benchmarks.speed import steps


@dataclass(frozen=True)
class Cost:
    """The mod's seconds on the wall clock and on the CPU's, and the process's growth in bytes."""

    wall: float
    cpu: float
    memory: int = 0


def handle(message: Message, context: Context, *, plain: bool = False) -> tuple[Message, Cost]:
    """The reply to a training message."""
    training = np.zeros(2)

    def train(message: Message, context: Context) -> Message:
        training[:] -= _clocks()
        reply = steps.train(message, context)
        training[:] += _clocks()
        return reply

    started = _clocks()
    if plain:
        reply = train(message, context)
    else:
        from m22_flwr import m22_mod

        reply = m22_mod(message, context, train)
    wall, cpu = (_clocks() - started - training).tolist()
    return reply, Cost(wall, cpu)


def resident(field: str) -> int:
    """`VmRSS`, the bytes that this process holds, or `VmHWM`, their peak. Linux only."""
    match = re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert match
    return 1024 * int(match[1])


def forget_peak() -> int:
    """Start the peak anew, and return the bytes held now."""
    Path("/proc/self/clear_refs").write_text("5")
    return resident("VmRSS")


def _clocks() -> NDArray[np.float64]:
    return np.array([time.perf_counter(), time.process_time()])


def main() -> None:
    path, before = Path(sys.argv[1]), forget_peak()
    with path.open("rb") as file:
        message, context, plain, is_warm = pickle.load(file)
    if is_warm and not plain:
        import_module("m22_flwr.flower.node.mod")
    reply, cost = handle(message, context, plain=plain)
    memory = resident("VmHWM") - before
    with path.open("wb") as out:
        pickle.dump((reply, context, cost.wall, cost.cpu, memory), out)


if __name__ == "__main__":
    main()
