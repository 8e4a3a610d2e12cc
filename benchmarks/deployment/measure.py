"""Run FedAvg on a SuperLink and its SuperNodes, and read each round off the nodes' sockets."""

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

from benchmarks.common import read
from benchmarks.deployment.made_up_node import PEAKS_FILE
from benchmarks.deployment.relay import UNLIMITED, Relay, Speeds
from benchmarks.deployment.site import SUPERLINK, Site
from benchmarks.deployment.terminals import ROOT
from m22_flwr.arrays import Array, Tensors
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.launch.private_home import write_project

#: Apps are named as `module:attribute`, under `benchmarks`.
SERVER, MADE_UP_NODE = "deployment.server:app", "deployment.made_up_node:app"
_ROUND_PATIENCE_SECONDS = 1800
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
        self._ended = 0.0  # When the last run did.

    def run(
        self, model: Tensors, apps: tuple[str, str], config: Mapping[str, Any]
    ) -> dict[str, Any]:
        """The report of the run, with its log. `apps` names the server's and the nodes'."""
        home, path = self.home, self.home / "report.json"
        np.savez(home / "model.npz", allow_pickle=False, **model)
        path.unlink(missing_ok=True)
        given = {"nodes": len(self._nodes), "folder": str(home), **config}
        _write_app(home / "bench-app", apps, given)
        command, began = f"flwr run bench-app {SUPERLINK} --stream", time.monotonic()
        log = self._site.complete("run", command, config["rounds"] * _ROUND_PATIENCE_SECONDS)
        if not path.exists():  # `flwr run` exits with 0 even if the run fails.
            raise self._failure(log)
        report: dict[str, Any] = read(path)
        return report | {"log": log, "seconds": round(time.monotonic() - began, 1)}

    def run_example(self, name: str, config: str) -> str:
        """The log of one of the example apps, with this run config."""
        app = shlex.quote(str(ROOT / "examples" / name))
        command = f"flwr run {app} {SUPERLINK} --stream --run-config {shlex.quote(config)}"
        return self._site.complete("run", command, _ROUND_PATIENCE_SECONDS)

    def measure(
        self, model: Tensors, method: str, rounds: int, node: str, config: Mapping[str, object]
    ) -> Measurement:
        """Raises `RunError` unless each node trained and evaluated in every round."""
        report = self.run(model, (SERVER, node), {"method": method, "rounds": rounds, **config})
        nodes, relays, since = len(self._nodes), self.relays, self._ended
        trainings = report["log"].count(f"aggregate_train: Received {nodes} results")
        replies = [each["replies"] for each in report["evaluations"]]
        if trainings != rounds or replies != [nodes] * rounds:
            raise self._failure(report["log"])

        self._ended = time.time()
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
            server_peak=report["peak"],
            node_peak=max(map(int, peaks.read_text().split())) if peaks.exists() else None,
        )

    def _failure(self, log: str) -> RunError:
        outputs = "\n".join(terminal.output for terminal in self._nodes)
        return RunError(f"A round failed.\n\nThe nodes:\n{outputs}\nThe server:\n{log}")


def measure(
    model: Tensors,
    method: str,
    rounds: int,
    node: str = MADE_UP_NODE,
    nodes: int = 1,
    **config: Any,
) -> tuple[Measurement, dict[str, Array]]:
    """What one run took, and its final model."""
    with Deployment([UNLIMITED] * nodes) as deployment:
        measurement = deployment.measure(model, method, rounds, node, config)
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


def _write_app(folder: Path, apps: tuple[str, str], config: dict[str, Any]) -> None:
    """A bundle that only names the two apps, which every process finds in this checkout."""
    folder.mkdir(exist_ok=True)
    for side, app in zip(("server", "client"), apps, strict=True):
        module, name = app.split(":")
        entry = f"from benchmarks.{module} import {name}\n\napp = {name}\n"
        (folder / f"{side}_entry.py").write_text(entry, encoding="utf-8")
    write_project(folder, "server_entry:app", "client_entry:app", config)
