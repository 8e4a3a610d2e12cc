"""Train with M22 on two CUDA clients of Flower's Ray engine, and check the ledger to the byte.

`make test-gpu` runs this. It exits with 1, and writes no result, if there is no card, if a client
trained without one, or if the ledger differs from what the clients counted. The run is the paper's
setting on the digits.
"""

import shutil
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

from benchmarks.common import command, read, require, save
from m22_flwr import LedgerEntry
from m22_flwr.experiment.launch import private_home
from m22_flwr.experiment.launch.launcher import POLL_SECONDS, Launch
from m22_flwr.experiment.runs.folder import RunFolder
from m22_flwr.experiment.runs.preflight import preflight
from m22_flwr.experiment.settings import Settings


def train(folder: RunFolder, settings: Settings) -> list[dict[str, Any]]:
    """Run the project's app with the counted client in its place, and return its counts."""
    write_app = private_home.write_app

    def with_counted_client(home: Path, config: Any) -> Path:
        shutil.copy(Path(__file__).with_name("counted_client.py"), app := write_app(home, config))
        private_home.write_project(app, "server_app:app", "counted_client:app", config)
        return app

    with (
        patch.object(private_home, "write_app", with_counted_client),
        Launch(folder, settings) as launch,
    ):
        while not launch.ended:
            time.sleep(POLL_SECONDS)
    require(folder.finished, f"The run failed. Its log is {folder.log_file}.")
    return sorted(
        map(read, folder.path.glob("count-*.json")), key=lambda c: (c["round"], c["client"])
    )


def problems(counts: Sequence[Any], ledger: Sequence[LedgerEntry], device: str) -> Iterator[str]:
    """Each way in which the clients' counts are not the ledger's, or not from a card."""
    counted = {(c["round"], c["client"]): ("m22", c["bytes_down"], c["bytes_up"]) for c in counts}
    entered = {(e.round, e.node): (e.codec, e.downlink_bytes, e.payload_bytes) for e in ledger}
    for key in sorted(counted.keys() | entered.keys()):
        if counted.get(key) != entered.get(key):
            yield (
                f"In round {key[0]}, the codec and the bytes down and up of client {key[1]} "
                f"should be {counted.get(key)}, but the ledger has {entered.get(key)}."
            )
    for count in counts:
        if device == "cuda" and count["card"] is None:
            yield f"In round {count['round']}, client {count['client']} did not train on a card."


def main(*, device: str = "cuda", rounds: int = 5, out: Path = Path("results")) -> None:
    require(
        device != "cuda" or torch.cuda.is_available(),
        "torch finds no CUDA card here, so nothing was tested.",
    )
    settings = Settings.from_run_config({"device": device, "rounds": rounds})
    folder = RunFolder.create(None, settings, preflight(settings))
    print(f"Training. Flower's log is {folder.log_file}.", flush=True)
    counts = train(folder, settings)
    require(not (found := "\n".join(problems(counts, folder.ledger(), device))), found)

    cards = sorted({count["card"] for count in counts if count["card"]})
    totals = {way: sum(count[way] for count in counts) for way in ("bytes_down", "bytes_up")}
    facts = {key: folder.manifest()[key] for key in ("hardware", "versions")}
    accuracies, path = [row.accuracy for row in folder.rounds()], out / f"{device}.json"
    save(path, cards=cards, **facts, accuracies=accuracies, **totals, fits=counts)
    print(
        f"{settings.clients} clients on {' and '.join(cards) or 'the CPU'} reached "
        f"{accuracies[-1]:.1%}. The ledger agrees with them on each of {len(counts)} replies. "
        f"The figures are in {path}."
    )


if __name__ == "__main__":
    command(main)
