"""How much of the library one steady round runs: its functions, its files and its deepest stack.

Four nodes train a network of 0.3 million values, with `Adaptive()` both ways and no evaluation. The
fourth round is traced, on the server and on the nodes. Only named functions of `m22_flwr` count.
"""

import sys
from pathlib import Path
from types import CodeType, FrameType

from flwr.serverapp.strategy import FedAvg

import m22_flwr
from benchmarks.common import command, save, use_threads
from benchmarks.digits import digits_trainer
from benchmarks.publish.speed import RESULTS, trace
from benchmarks.tasks.federation import federate
from benchmarks.tasks.methods import ADAPTIVE_BOTH

_LIBRARY = Path(m22_flwr.__file__).parent
_ROUNDS = 4


def main(*, files: bool = False, out: Path = RESULTS) -> None:
    functions: dict[CodeType, str] = {}
    depths = [0]

    def profile(frame: FrameType, event: str, argument: object) -> None:
        code, name = frame.f_code, frame.f_code.co_filename.removeprefix(f"{_LIBRARY}/")
        is_ours = name != code.co_filename and not name.startswith("experiment/")
        if event in ("call", "return") and is_ours and not code.co_name.startswith("<"):
            functions[code] = name
            depths.append(depths[-1] + (1 if event == "call" else -1))

    use_threads(1)
    trainer, fedavg = digits_trainer(512, 4, _ROUNDS, seed=0), FedAvg(fraction_evaluate=0)
    federate(
        trainer,
        fedavg,
        ADAPTIVE_BOTH,
        lambda n, _: sys.setprofile(profile if n == _ROUNDS - 1 else None),
    )
    entered = list(dict.fromkeys(functions.values()))
    save(out / "round-trace.json", functions=len(functions), frames=max(depths), files=entered)
    print(trace(out), *entered * files, sep="\n")


if __name__ == "__main__":
    command(main)
