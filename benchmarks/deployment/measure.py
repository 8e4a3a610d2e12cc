"""Run FedAvg on a SuperLink and its SuperNodes, and read each round off the nodes' sockets."""

import json
import re
import shlex
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from benchmarks.deployment.relay import UNLIMITED, Relay, Speeds
from benchmarks.deployment.site import SUPERLINK, Site
from benchmarks.deployment.terminals import ROOT, CommandError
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

    #: Of the command `flwr run --stream`.
    seconds: float
    #: Training and evaluation together, and the training part of each.
    rounds: list[Span]
    trainings: list[Span]
    #: The nodes' mean metrics in each round.
    evaluations: list[dict[str, float]]
    ledger: list[dict[str, Any]]
    summary: str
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


class Deployment(ExitStack):
    """A SuperLink, and a SuperNode behind each of these `links`, for one run after another."""

    def __init__(self, links: Sequence[Speeds]) -> None:
        super().__init__()
        with ExitStack() as stack:
            self.home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            self._site = site = stack.enter_context(Site(self.home))
            self.node_ids = list(map(int, site.start_superlink()))[: len(links)]
            commands = [_NODE_LIMIT.sub("", command) for command in site.node_commands]
            self._nodes, self.relays = zip(*map(site.start_node, commands, links), strict=True)
            self.enter_context(stack.pop_all())
        #: When the last run ended, and the CPU seconds of the nodes and of the server until then.
        self._ended, self._cpu_seconds = 0.0, (0.0, 0.0)

    def run(
        self, model: Tensors, apps: tuple[str, str], config: Mapping[str, Any]
    ) -> dict[str, Any]:
        """The report of the run, with its log. `apps` names the server's and the node's module."""
        home, path = self.home, self.home / "report.json"
        np.savez(home / "model.npz", allow_pickle=False, **model)
        path.unlink(missing_ok=True)
        given = {"nodes": len(self._nodes), "folder": str(home), **config}
        _write_app(home / "bench-app", apps, given)
        command, began = f"flwr run bench-app {SUPERLINK} --stream", time.monotonic()
        log = self._site.complete("run", command, config["rounds"] * _ROUND_PATIENCE_SECONDS)
        if not path.exists():  # `flwr run` exits with 0 even if the run fails.
            raise self._failure(log)
        report: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        return report | {"log": log, "seconds": round(time.monotonic() - began, 1)}

    def run_example(self, name: str, config: str) -> str:
        """The log of one of the example apps, with this run config."""
        app = shlex.quote(str(ROOT / "examples" / name))
        command = f"flwr run {app} {SUPERLINK} --stream --run-config {shlex.quote(config)}"
        return self._site.complete("run", command, _ROUND_PATIENCE_SECONDS)

    def measure(
        self, model: Tensors, method: str, rounds: int, node: str, config: Mapping[str, object]
    ) -> Measurement:
        """Raises `CommandError` unless each node trained and evaluated in every round."""
        report = self.run(model, ("server", node), {"method": method, "rounds": rounds, **config})
        nodes, relays, since = len(self._nodes), self.relays, self._ended
        trainings = report["log"].count(f"aggregate_train: Received {nodes} results")
        replies = [each["replies"] for each in report["evaluations"]]
        if trainings != rounds or replies != [nodes] * rounds:
            raise self._failure(report["log"])

        earlier, self._ended = self._cpu_seconds, time.time()
        of_nodes = sum(terminal.cpu_seconds() for terminal in self._nodes)
        self._cpu_seconds = of_nodes, self._site.superlink.cpu_seconds()
        # The start has a mark, and each round has two: after its training, and at its end.
        marks, peaks = report["marks"], self.home / PEAKS_FILE
        starts, began = range(0, 2 * rounds, 2), marks[0]["time"]
        lanes = [lane for relay in relays for lane in (relay.up, relay.down)]
        return Measurement(
            seconds=report["seconds"],
            rounds=[_span(relays, marks[at], marks[at + 2]) for at in starts],
            trainings=[_span(relays, marks[at], marks[at + 1]) for at in starts],
            evaluations=report["evaluations"],
            ledger=report["ledger"],
            summary=report["summary"],
            bytes_before=sum(lane.bytes(since, began) for lane in lanes),
            up=sum(relay.up.bytes(since) for relay in relays),
            down=sum(relay.down.bytes(since) for relay in relays),
            nodes_cpu_seconds=round(self._cpu_seconds[0] - earlier[0], 1),
            server_cpu_seconds=round(self._cpu_seconds[1] - earlier[1], 1),
            server_peak=report["peak"],
            node_peak=max(map(int, peaks.read_text().split())) if peaks.exists() else None,
        )

    def _failure(self, log: str) -> CommandError:
        outputs = "\n".join(terminal.output for terminal in self._nodes)
        return CommandError(f"A round failed.\n\nThe nodes:\n{outputs}\nThe server:\n{log}")


def measure(
    model: Tensors,
    method: str,
    rounds: int,
    *,
    node: str = "made_up_node",
    nodes: int = 1,
    config: Mapping[str, object] | None = None,
) -> tuple[Measurement, dict[str, Array]]:
    """What one run took, and its final model. `node` names the ClientApp's module here."""
    with Deployment([UNLIMITED] * nodes) as deployment:
        measurement = deployment.measure(model, method, rounds, node, config or {})
        with np.load(deployment.home / "trained.npz") as trained:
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


def _write_app(folder: Path, apps: tuple[str, str], config: dict[str, object]) -> None:
    """A bundle that only names the two apps, which every process finds in this checkout."""
    folder.mkdir(exist_ok=True)
    for side, module in zip(("server", "client"), apps, strict=True):
        (folder / f"{side}_entry.py").write_text(_ENTRY.format(module=module), encoding="utf-8")
    components = {"serverapp": "server_entry:app", "clientapp": "client_entry:app"}
    flower = {"app": {"publisher": "m22", "components": components, "config": config}}
    project = {"project": {"name": folder.name, "version": "1.0.0"}, "tool": {"flwr": flower}}
    (folder / "pyproject.toml").write_text(tomli_w.dumps(project), encoding="utf-8")
