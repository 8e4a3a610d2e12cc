"""Train with M22 on two CUDA clients of Flower's Ray engine, and check the ledger to the byte.

    make test-gpu

It exits with 1, and writes no result, if there is no card, if a client trained without one, or if
the ledger differs from what the clients counted. The run is the paper's setting on the digits.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

import torch

from benchmarks.cuda.federation import Count, train
from benchmarks.speed.common import save
from m22_flwr import LedgerEntry, M22Error
from m22_flwr.experiment.runs.folder import RunFolder
from m22_flwr.experiment.runs.preflight import preflight
from m22_flwr.experiment.settings import Settings

_PAPER = {"codec": "m22", "family": "gennorm", "m": 2, "bits": 1, "keep": 0.6}


def problems(counts: Sequence[Count], ledger: Sequence[LedgerEntry], device: str) -> Iterator[str]:
    """Each way in which the clients' counts are not the ledger's, or not from a card."""
    counted = {(c.round, c.client): ("m22", c.bytes_down, c.bytes_up) for c in counts}
    entered = {(e.round, e.node): (e.codec, e.downlink_bytes, e.payload_bytes) for e in ledger}
    for key in sorted(counted.keys() | entered.keys()):
        if counted.get(key) != entered.get(key):
            yield (
                f"In round {key[0]}, the codec and the bytes down and up of client {key[1]} "
                f"should be {counted.get(key)}, but the ledger has {entered.get(key)}."
            )
    for count in counts:
        if device == "cuda" and count.card is None:
            yield f"In round {count.round}, client {count.client} did not train on a card."


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda", help="of the clients")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("results"), help="gets DEVICE.json")
    options = parser.parse_args(argv)
    if options.device == "cuda" and not torch.cuda.is_available():
        sys.exit("torch finds no CUDA card here, so nothing was tested.")
    try:
        settings = Settings.parse(_PAPER | {"device": options.device, "rounds": options.rounds})
        folder = RunFolder.create(None, settings, preflight(settings))
        print(f"Training. Flower's log is {folder.log_file}.", flush=True)
        counts = train(folder, settings)
    except M22Error as error:
        sys.exit(str(error))
    if found := list(problems(counts, folder.ledger(), options.device)):
        sys.exit("\n".join(found))

    cards = sorted({count.card for count in counts if count.card})
    down, up = sum(c.bytes_down for c in counts), sum(c.bytes_up for c in counts)
    accuracies = [row.accuracy for row in folder.rounds()]
    path, manifest = options.out / f"{options.device}.json", folder.manifest()
    facts = {key: manifest[key] for key in ("hardware", "versions")}
    fits = [asdict(count) for count in counts]
    save(path, cards=cards, **facts, accuracies=accuracies, bytes_down=down, bytes_up=up, fits=fits)
    print(
        f"{settings.clients} clients on {' and '.join(cards) or 'the CPU'} reached "
        f"{accuracies[-1]:.1%}. They counted {down:,} bytes down and {up:,} up, and the ledger "
        f"agrees on each of {len(counts)} replies. The figures are in {path}."
    )


if __name__ == "__main__":
    main()
