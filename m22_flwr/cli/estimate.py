"""`m22 estimate`: the bytes, the time, the memory and the disk that a run will take."""

import json
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from m22_flwr.bitstream.layout import float_count, placeholder
from m22_flwr.checks import Problems
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.check.runs import LEDGER_FILE, SPEC_FILE
from m22_flwr.experiment.estimate import Cost, Run, estimate, extrapolate, memory, plain_cost
from m22_flwr.experiment.model_layout import model_layout
from m22_flwr.experiment.runs.folder import RunFolder
from m22_flwr.experiment.tables import read_table
from m22_flwr.ledger import LedgerEntry
from m22_flwr.text import format_bytes

_MOST_ROUNDS, _MOST_NODES, _MOST_MBITS = 100_000, 1e9, 1e7
_USUAL_NODES = 10


def execute(arguments: Namespace) -> None:
    """Print the bytes and seconds of one node, and the memory and disk of both sides."""
    _check(arguments)
    if ledger := _ledger_in(Path(arguments.model)):
        run, cost = _from_ledger(ledger, arguments)
        costs = [cost]
        print(f"The run in {ledger} has a model of {format_bytes(raw_bytes(run.model))}.")
    else:
        run = _from_size(arguments)
        costs = list(estimate(run))
        size = format_bytes(raw_bytes(run.model))
        print(f"The model has {float_count(run.model):,} values, in {size}.")
    totals, plain = list(map(sum, costs)), plain_cost(run)
    ratios = _span([f"{sum(plain) / total:,.0f}" for total in sorted(totals, reverse=True)])
    print(f"In a round, {run.training:.0%} of the nodes train and {run.evaluating:.0%} evaluate.")
    print(f"Each node, over {run.rounds} rounds:")
    print(f"  up      {_bytes([cost.up for cost in costs])}")
    print(f"  down    {_bytes([cost.down for cost in costs])}")
    print(f"  in all  {_bytes(totals)}, in place of {_bytes([sum(plain)])}: {ratios} times smaller")
    if speeds := arguments.mbits:
        seconds = _span([_seconds(cost, speeds) for cost in costs])
        print(f"  on its link  {seconds}, in place of {_seconds(plain, speeds)}")
    print(f"All {run.nodes:,} nodes, and so the server: {_bytes([run.nodes * t for t in totals])}")
    node, server = map(format_bytes, memory(run, costs[-1]))
    print(f"Memory, beside Flower and training: {node} on a node, and {server} on the server.")
    print(f"Disk: up to {format_bytes(raw_bytes(run.model))} on a node, and none on the server.")


def _check(arguments: Namespace) -> None:
    with Problems("m22 estimate") as problems:
        problems.positive("--rounds", arguments.rounds, _MOST_ROUNDS)
        if arguments.nodes is not None:
            problems.positive("--nodes", arguments.nodes, _MOST_NODES)
        if arguments.fraction is not None:
            problems.positive("--fraction", arguments.fraction, 1)
        if arguments.fraction_evaluate is not None:
            problems.number("--fraction-evaluate", arguments.fraction_evaluate, 0, 1)
        for speed in arguments.mbits or ():
            problems.positive("--mbits", speed, _MOST_MBITS)


def _from_size(arguments: Namespace) -> Run:
    nodes, evaluating = arguments.nodes or _USUAL_NODES, arguments.fraction_evaluate
    return Run(
        model=model_layout(arguments.model, arguments.dtype),
        nodes=nodes,
        rounds=arguments.rounds,
        training=max(arguments.fraction or 1, 1 / nodes),
        evaluating=1 if evaluating is None else evaluating,
        quality=arguments.quality or "normal",
        has_base=arguments.base,
    )


def _ledger_in(path: Path) -> Path | None:
    """Return `path` itself, a run folder's ledger, or a check's newest compressed one."""
    if path.suffix.lower() == ".csv":
        return path
    of_checks = (
        p for p in path.glob(f"app-*/*-seed-0/{LEDGER_FILE}") if "exact" not in p.parent.name
    )
    found = [*path.glob(LEDGER_FILE), *of_checks]
    return max(found, key=lambda file: file.stat().st_mtime, default=None)


def _from_ledger(path: Path, arguments: Namespace) -> tuple[Run, Cost]:
    """What the flags leave open is as in that run."""
    if arguments.quality or arguments.base or arguments.dtype:
        raise SettingsError("A run has its own quality, base and dtype. Leave those flags out.")
    messages = read_table(path, LedgerEntry)
    if not any(entry.kind == "train" and entry.used for entry in messages):
        raise SettingsError(f"{path} lists no training. Write it after the last round.")
    seen = len({entry.node for entry in messages})
    fleet = _noted_nodes(path.parent) or arguments.nodes or seen
    nodes, counts = arguments.nodes or fleet, Counter(entry.kind for entry in messages)
    asked = max(fleet, seen) * len({entry.round for entry in messages if entry.kind == "train"})
    evaluating, size = arguments.fraction_evaluate, max(e.uncompressed_bytes for e in messages)
    run = Run(
        model={"weights": placeholder((size // 4,), np.dtype(np.float32))},
        nodes=nodes,
        rounds=arguments.rounds,
        training=max(arguments.fraction or min(counts["train"] / asked, 1), 1 / nodes),
        evaluating=min(counts["evaluate"] / asked, 1) if evaluating is None else evaluating,
        quality="normal",
        has_base=False,
    )
    return run, extrapolate(run, messages)


def _noted_nodes(folder: Path) -> int | None:
    """A ledger lists only the nodes that were sampled. A check and a run note them all."""
    if (spec := folder / SPEC_FILE).exists():
        return int(json.loads(spec.read_bytes())["nodes"])
    if (run := RunFolder(folder)).manifest_file.exists():
        return int(run.manifest()["settings"]["clients"])
    return None


def _seconds(cost: Cost, mbits: Sequence[float]) -> str:
    return f"{8e-6 * (cost.up / mbits[0] + cost.down / mbits[1]):,.1f} s"


def _bytes(sizes: Sequence[float]) -> str:
    return _span(list(map(format_bytes, sorted(sizes))))


def _span(texts: Sequence[str]) -> str:
    return " to ".join(dict.fromkeys(texts))
