"""Run FedAvg on a SuperLink and its SuperNodes, and read each round off the nodes' sockets."""

import json
import re
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from benchmarks.deployment.relay import Relay
from benchmarks.deployment.site import SUPERLINK, Site
from benchmarks.deployment.terminals import CommandError
from m22_flwr.arrays import Array, Tensors

#: In the run's folder. A node may add a line to it with its process's peak, in bytes.
PEAKS_FILE = "node-peaks.txt"
_ROUND_PATIENCE_SECONDS = 1800
_ENTRY = """from benchmarks.deployment import {module}

app = {module}.app
"""
# The guide's second node has a limit of its own, which no benchmark wants.
_NODE_LIMIT = re.compile(r" m22-rate=[\d.]+")


@dataclass(frozen=True)
class Span:
    """A part of a run: the bytes on all sockets, and those in the ledger if there is one."""

    seconds: float
    up: int
    down: int
    billed_up: int | None
    billed_down: int | None


@dataclass(frozen=True)
class Measurement:
    """What a run took."""

    #: Training and evaluation together, and the training part of each.
    rounds: list[Span]
    trainings: list[Span]
    #: The nodes' mean metrics in each round.
    evaluations: list[dict[str, float]]
    ledger: list[dict[str, Any]]
    #: Bytes on the sockets before round 1, both ways, and from the first connection to the end.
    bytes_before: int
    up: int
    down: int
    #: Of all processes of the nodes together, and of the SuperLink with its ServerApp.
    nodes_cpu_seconds: float
    server_cpu_seconds: float
    #: Bytes: the peak of the ServerApp's process, and of any of a ClientApp's, if it tells.
    server_peak: int | None = None
    node_peak: int | None = None


def measure(
    model: Tensors,
    method: str,
    rounds: int,
    *,
    node: str = "made_up_node",
    nodes: int = 1,
    config: Mapping[str, object] | None = None,
) -> tuple[Measurement, dict[str, Array]]:
    """What the run took, and its final model. `node` names the ClientApp's module in this package.

    Raises `CommandError` unless each node trained and evaluated in every round.
    """
    with tempfile.TemporaryDirectory() as folder, Site(home := Path(folder)) as site:
        np.savez(home / "model.npz", allow_pickle=False, **model)
        given = {"method": method, "rounds": rounds, "nodes": nodes, "folder": folder}
        _write_app(home / "bench-app", node, {**given, **(config or {})})
        site.start_superlink()
        commands = [_NODE_LIMIT.sub("", command) for command in site.node_commands[:nodes]]
        terminals, relays = zip(*map(site.start_node, commands), strict=True)
        command = f"flwr run bench-app {SUPERLINK} --stream"
        log = site.complete("run", command, rounds * _ROUND_PATIENCE_SECONDS)

        path = home / "report.json"  # `flwr run` exits with 0 even if the run fails.
        report = json.loads(path.read_text(encoding="utf-8")) if path.exists() else None
        has_all_trainings = log.count(f"aggregate_train: Received {nodes} results") == rounds
        replies = [each["replies"] for each in report["evaluations"]] if report else []
        if report is None or not has_all_trainings or replies != [nodes] * rounds:
            outputs = "\n".join(terminal.output for terminal in terminals)
            raise CommandError(f"A round failed.\n\nThe nodes:\n{outputs}\nThe server:\n{log}")

        # The start has a mark, and each round has two: after its training, and at its end.
        marks, peaks = report["marks"], home / PEAKS_FILE
        starts, began = range(0, 2 * rounds, 2), marks[0]["time"]
        measurement = Measurement(
            rounds=[_span(relays, marks[at], marks[at + 2]) for at in starts],
            trainings=[_span(relays, marks[at], marks[at + 1]) for at in starts],
            evaluations=report["evaluations"],
            ledger=report["ledger"],
            bytes_before=sum(r.up.bytes(end=began) + r.down.bytes(end=began) for r in relays),
            up=sum(relay.up.bytes() for relay in relays),
            down=sum(relay.down.bytes() for relay in relays),
            nodes_cpu_seconds=round(sum(terminal.cpu_seconds() for terminal in terminals), 1),
            server_cpu_seconds=round(site.superlink.cpu_seconds(), 1),
            server_peak=report["peak"],
            node_peak=max(map(int, peaks.read_text().split())) if peaks.exists() else None,
        )
        with np.load(home / "trained.npz") as trained:
            return measurement, dict(trained)


def _span(relays: Sequence[Relay], start: dict[str, Any], end: dict[str, Any]) -> Span:
    times = start["time"], end["time"]
    has_ledger = end["up"] is not None
    return Span(
        seconds=round(end["time"] - start["time"], 1),
        up=sum(relay.up.bytes(*times) for relay in relays),
        down=sum(relay.down.bytes(*times) for relay in relays),
        billed_up=end["up"] - start["up"] if has_ledger else None,
        billed_down=end["down"] - start["down"] if has_ledger else None,
    )


def _write_app(folder: Path, node: str, config: dict[str, object]) -> None:
    """A bundle that only names the two apps, which every process finds in this checkout."""
    folder.mkdir()
    (folder / "client_entry.py").write_text(_ENTRY.format(module=node), encoding="utf-8")
    (folder / "server_entry.py").write_text(_ENTRY.format(module="server"), encoding="utf-8")
    components = {"serverapp": "server_entry:app", "clientapp": "client_entry:app"}
    flower = {"app": {"publisher": "m22", "components": components, "config": config}}
    project = {"project": {"name": folder.name, "version": "1.0.0"}, "tool": {"flwr": flower}}
    (folder / "pyproject.toml").write_text(tomli_w.dumps(project), encoding="utf-8")
