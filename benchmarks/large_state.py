"""A large model keeps its residual and its copy on a real SuperLink and SuperNode.

Flower silently loses a `Context.state` of about 100 MB, and this model's is several times that.
`M22Plus` compresses both ways. The ledger shows whether the node lost anything: a lost residual is
noted in an entry's `detail`, and a lost copy makes the whole model go down again.
"""

from dataclasses import asdict
from pathlib import Path

from benchmarks.common import command, require, save
from benchmarks.deployment.made_up_node import made_up_model
from benchmarks.deployment.measure import Measurement, measure
from m22_flwr.codecs import float_count

METHOD = "m22plus:0.3+m22plus:0.3"
#: After first contact a round brings one change. A whole model would cost several bits a value.
_MOST_BITS_DOWN = 0.6


def losses(measurement: Measurement, values: int) -> list[str]:
    """Each sign that the node did not keep its residual or its copy."""
    found = [
        f"Round {entry['round']}: {entry['status']}, {entry['detail']}"
        for entry in measurement.ledger
        if entry["status"] != "ok" or "residual" in entry["detail"]
    ]
    for number, later in enumerate(measurement.rounds[1:], start=2):
        if (bits := 8 * (later.billed_down or later.down) / values) > _MOST_BITS_DOWN:
            found.append(f"Round {number}: {bits:.2f} bits per value went down")
    return found


def main(
    *, millions: float = 120, rounds: int = 3, out: Path = Path("results/large-state.json")
) -> None:
    require(rounds > 1, "It takes 2 rounds to keep anything.")
    model = made_up_model(1e6 * millions, 12)
    run, _ = measure(model, METHOD, rounds)
    lost = losses(run, float_count(model))
    save(out, method=METHOD, values=float_count(model), losses=lost, **asdict(run))
    require(not lost, "\n".join(["The node lost its residual or its copy:", *lost]))
    print(*run.rounds, "The node kept its residual and its copy.", sep="\n")


if __name__ == "__main__":
    command(main)
