"""How much of the library one steady round runs: its functions, its files and its deepest stack.

    python -m benchmarks.round_trace [--files]

Four nodes train a network of 0.3 million values, with `Adaptive()` both ways and no evaluation. The
fourth round is traced, on the server and on the nodes. Only named functions of `m22_flwr` count.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from types import CodeType, FrameType

from flwr.app import ArrayRecord
from flwr.serverapp.strategy import FedAvg

import m22_flwr
from benchmarks.gains import network
from benchmarks.gains.federation import app
from benchmarks.speed import common
from benchmarks.tasks.methods import ADAPTIVE_BOTH, wrap
from m22_flwr.experiment.launch.local_grid import LocalGrid

_LIBRARY = Path(m22_flwr.__file__).parent
_NODES, _VALUES, _ROUNDS = 4, 300_000, 4


class _Trace:
    """A profile function for `sys.setprofile`."""

    def __init__(self) -> None:
        #: In the order of their first calls.
        self.functions: dict[CodeType, None] = {}
        self.depth = self.deepest = 0

    def __call__(self, frame: FrameType, event: str, argument: object) -> None:
        if event not in ("call", "return") or not _counts(frame.f_code):
            return
        self.functions[frame.f_code] = None
        self.depth += 1 if event == "call" else -1
        self.deepest = max(self.deepest, self.depth)


def _counts(code: CodeType) -> bool:
    in_library = code.co_filename.startswith(str(_LIBRARY))
    in_experiment = code.co_filename.startswith(str(_LIBRARY / "experiment"))
    return in_library and not in_experiment and not code.co_name.startswith("<")


def trace_round() -> tuple[int, list[str], int]:
    """The count of functions, the files in the order in which they are entered, and the depth."""
    trace = _Trace()

    def after_round(number: int, arrays: ArrayRecord) -> None:
        sys.setprofile(trace if number == _ROUNDS - 1 else None)

    strategy = wrap(FedAvg(fraction_evaluate=0), ADAPTIVE_BOTH)
    model = ArrayRecord(network.initial_model(_VALUES, seed=0))
    strategy.start(LocalGrid(app, _NODES), model, _ROUNDS, evaluate_fn=after_round)
    files = (Path(code.co_filename).relative_to(_LIBRARY).as_posix() for code in trace.functions)
    return len(trace.functions), list(dict.fromkeys(files)), trace.deepest


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--files", action="store_true", help="list the files too")
    parser.add_argument("--out", type=Path, default=common.RESULTS / "round-trace.json")
    options = parser.parse_args(argv)
    common.use_threads(1)
    common.quiet()
    functions, files, frames = trace_round()
    common.save(options.out, functions=functions, frames=frames, files=files)
    print(f"{functions} functions in {len(files)} files, {frames} frames deep")
    if options.files:
        print(*files, sep="\n")


if __name__ == "__main__":
    main()
