"""A large model keeps its memory and its copy on a real SuperLink and SuperNode.

    python -m benchmarks.large_state [--millions 120] [--rounds 3]

Flower silently loses a `Context.state` of about 100 MB, and this model's is several times that.
`M22Plus` compresses both ways. The ledger shows whether the node lost anything: a lost memory is
noted in an entry's `detail`, and a lost copy makes the whole model go down again.
"""

import argparse
import json
import math
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from benchmarks.deployment.measure import Measurement, measure
from benchmarks.deployment.terminals import CommandError
from m22_flwr.arrays import Tensors
from m22_flwr.codecs import float_count
from m22_flwr.experiment.files import write_text

VERSION = 1
RATE = 0.3
METHOD = f"m22plus:{RATE}+m22plus:{RATE}"
_TENSORS = 12
#: After first contact a round brings one change. A whole model would cost several bits a value.
_MOST_BITS_DOWN = 2 * RATE


def made_up_model(values: float) -> Tensors:
    """Square matrices with at least so many values in all."""
    rng, side = np.random.default_rng(0), math.ceil(math.sqrt(values / _TENSORS))
    shape = side, side
    return {f"layer{i}": 0.02 * rng.standard_normal(shape, np.float32) for i in range(_TENSORS)}


def losses(measurement: Measurement, values: int) -> list[str]:
    """Each sign that the node did not keep its memory or its copy."""
    found = [
        f"Round {entry['round']}: {entry['status']}, {entry['detail']}"
        for entry in measurement.ledger
        if entry["status"] != "ok" or "memory" in entry["detail"]
    ]
    for number, later in enumerate(measurement.rounds[1:], start=2):
        if (bits := 8 * (later.billed_down or later.down) / values) > _MOST_BITS_DOWN:
            found.append(f"Round {number}: {bits:.2f} bits per value went down")
    return found


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--millions", type=float, default=120, help="of float32 values")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results/large-state.json"))
    options = parser.parse_args(argv)
    if options.rounds < 2 or not 0.1 <= options.millions < math.inf:
        parser.error("it takes 2 rounds to keep anything, and --millions of at least 0.1")
    model = made_up_model(1e6 * options.millions)
    values = float_count(model)
    try:
        options.out.parent.mkdir(parents=True, exist_ok=True)
        measurement = measure(model, METHOD, options.rounds)[0]
    except (CommandError, OSError) as error:
        sys.exit(f"Error: {error}")

    lost = losses(measurement, values)
    result = {"version": VERSION, "method": METHOD, "values": values, "losses": lost}
    write_text(options.out, json.dumps(result | asdict(measurement), indent=1) + "\n")
    print(f"{values:,} values")
    for number, entry in enumerate(measurement.rounds, start=1):
        print(f"Round {number}: {entry.up:,} bytes up, {entry.down:,} down, {entry.seconds:.0f} s")
    if lost:
        sys.exit("\n".join(["The node lost its memory or its copy:", *lost]))
    print("The node kept its memory and its copy.")


if __name__ == "__main__":
    main()
