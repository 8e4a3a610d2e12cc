"""The server's book-keeping: evaluate each round's model, and keep the run folder up to date."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from logging import INFO, WARNING
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np
import torch
from flwr.common import Parameters, Scalar, log

from m22_flwr.codecs import M22
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.files import replacing, write_text
from m22_flwr.experiment.plots import plot_run
from m22_flwr.experiment.runs.federation import learnt_names, to_state
from m22_flwr.experiment.runs.folder import RoundRow, RunFolder
from m22_flwr.experiment.runs.preflight import preflight
from m22_flwr.experiment.settings import AUTO, Settings
from m22_flwr.experiment.tasks.hardware import available_cores, choose_device
from m22_flwr.experiment.tasks.models import State
from m22_flwr.experiment.tasks.training import Trainer
from m22_flwr.ledger import LedgerEntry

_IDLE_GPU = (
    "This machine has a GPU, but the clients train on the CPU. To give them a share, add "
    '--federation-config "client-resources-num-gpus=0.5".'
)


@dataclass(frozen=True)
class Fleet:
    """The client (the partition) behind each node id, and what the clients train on."""

    clients: Mapping[int, int]
    hardware: Mapping[str, str]


class Recorder:
    """One run on the server. Leaving its `with` block finishes the folder, or notes the error."""

    def __init__(self, run_config: Mapping[str, Any]) -> None:
        self._folder, self.settings = _open_folder(run_config)
        self.rounds_done, saved = self._folder.checkpoint()
        self._trainer = Trainer(self.settings)
        #: The global model, after `rounds_done` rounds.
        self.state = saved or self._trainer.workload.initial()
        self._started = time.monotonic()
        self._clients: Mapping[int, int] = {}
        # The clients are idle while the server evaluates.
        torch.set_num_threads(self.settings.cores or available_cores())
        log(INFO, "Results go to %s", self._folder.path.resolve())

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is not None:
            write_text(self._folder.error_file, f"{error or repr(error)}\n")
            return
        folder = self._folder
        plot_run(folder.rounds(), folder.ledger(), self.settings, folder.plot_file)
        with replacing(folder.model_file) as file:
            torch.save({name: torch.tensor(array) for name, array in self.state.items()}, file)
        folder.checkpoint_file.unlink(missing_ok=True)

    def begin(self, fleet: Fleet) -> None:
        """Note what the clients train on, and start the clock."""
        self._clients = fleet.clients
        self._folder.note_hardware(fleet.hardware)
        if fleet.hardware["device"] == "cpu" and choose_device(self.settings).type == "cuda":
            log(WARNING, _IDLE_GPU)
        self._started = time.monotonic()

    def save_payload(self, client: int, payload: bytes) -> None:
        """Keep a payload of the round that is under way."""
        self._folder.save_payload(self.rounds_done + 1, client, payload)

    def record(
        self,
        parameters: Parameters | None,
        metrics: Mapping[str, Scalar],
        ledger: Iterable[LedgerEntry],
    ) -> None:
        """Evaluate the round's model and commit it.

        The strategy would go on without a client that failed. An experiment must not: its numbers
        would no longer be its seed's. So the run ends, and resuming it repeats the round.
        """
        server_round = self.rounds_done + 1
        entries = [
            replace(entry, node=self._clients[entry.node])
            for entry in ledger
            if entry.round == server_round
        ]
        entries.sort(key=lambda entry: entry.node)
        if lost := [entry for entry in entries if entry.status != "ok"]:
            reasons = "".join(f"\n  node {e.node}: {e.status}: {e.detail}" for e in lost[:3])
            raise RunError(
                f"{len(lost)} of {len(entries)} clients sent no usable update "
                f"in round {server_round}{reasons}"
            )
        if parameters is None:
            raise RunError(f"the model is no longer finite after round {server_round}")
        state = to_state(parameters, like=self.state)
        accuracy, loss = self._trainer.evaluate(state)
        nominal = [entry.nominal_bits for entry in entries if entry.nominal_bits is not None]
        now = time.monotonic()
        row = RoundRow(
            round=server_round,
            accuracy=round(accuracy, 6),
            loss=round(loss, 6),
            train_loss=round(float(metrics["train-loss"]), 6),
            uplink_bytes=sum(entry.payload_bytes for entry in entries),
            uncompressed_bytes=sum(entry.uncompressed_bytes for entry in entries),
            nominal_bits=sum(nominal) if nominal else None,
            step_norm=float(f"{step_norm(self.state, state):.7g}"),
            replies=len(entries),
            seconds=round(now - self._started, 2),
            downlink_bytes=sum(entry.downlink_bytes for entry in entries),
        )
        self._folder.commit(row, entries, state)
        self.rounds_done, self.state, self._started = server_round, state, now
        text = "Round %d: accuracy %.4f, %s bytes up and %s down"
        log(INFO, text, row.round, accuracy, row.uplink_bytes, row.downlink_bytes)


def step_norm(old: State, new: State) -> float:
    """Return the Euclidean length of the global step, over the tensors that gradients move."""
    squares = (np.square(new[k] - old[k], dtype=np.float64).sum() for k in learnt_names(old))
    return math.sqrt(sum(squares))


def _open_folder(run_config: Mapping[str, Any]) -> tuple[RunFolder, Settings]:
    out, settings = str(run_config["out"]), Settings.from_run_config(run_config)
    if not run_config["resume"]:
        path = None if out == AUTO else Path(out)
        return RunFolder.create(path, settings, preflight(settings)), settings
    folder = RunFolder(Path(out))
    stored = folder.settings()
    if not isinstance(stored.codec, M22):  # the default of a bare run was M22Plus when it began
        settings = Settings.from_run_config(run_config, default={})
    if run_config.get("memory-gain", AUTO) == AUTO:  # its default may be another than the run's
        settings = replace(settings, memory_gain=stored.memory_gain)
    if folder.finished or stored.experiment() != settings.experiment():
        raise RunError(f"{out} is finished, or was started with other settings")
    folder.rewind()
    return folder, settings
