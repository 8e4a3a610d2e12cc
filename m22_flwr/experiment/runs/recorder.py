"""The server's book-keeping: evaluate each round's model, and keep the run folder up to date."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from logging import INFO, WARNING
from pathlib import Path
from types import TracebackType
from typing import Any, Self, cast

import numpy as np
import torch
from flwr.app import ArrayRecord, Message, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid

from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.files import replacing, write_text
from m22_flwr.experiment.plots import plot_run
from m22_flwr.experiment.runs.federation import Fleet, learnt_names, to_state
from m22_flwr.experiment.runs.folder import RoundRow, RunFolder
from m22_flwr.experiment.runs.preflight import preflight
from m22_flwr.experiment.runs.watched_grid import WatchedGrid
from m22_flwr.experiment.settings import AUTO, Settings
from m22_flwr.experiment.tasks.hardware import available_cores, choose_device
from m22_flwr.experiment.tasks.models import State, to_torch
from m22_flwr.experiment.tasks.training import evaluate, initial_state
from m22_flwr.flower.wire import PAYLOAD_STYPE, to_record
from m22_flwr.ledger import LedgerEntry

_IDLE_GPU = (
    "This machine has a GPU, but the clients train on the CPU. To give them a share, add "
    '--federation-config "client-resources-num-gpus=0.5".'
)


class Recorder:
    """One run on the server. Leaving its `with` block finishes the folder, or notes the error."""

    def __init__(self, run_config: Mapping[str, Any]) -> None:
        self._folder, self.settings = _open_folder(run_config)
        self._done, saved = self._folder.checkpoint()
        self._state = saved or initial_state(self.settings)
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
            torch.save(to_torch(self._state), file)
        folder.checkpoint_file.unlink(missing_ok=True)

    @property
    def arrays(self) -> ArrayRecord:
        """The global model."""
        return to_record(self._state)

    def rounds(self, fleet: Fleet) -> range:
        """Note what the clients train on, start the clock, and return the rounds still to do."""
        self._clients = fleet.clients
        self._folder.note_hardware(fleet.hardware)
        if fleet.hardware["device"] == "cpu" and choose_device(self.settings).type == "cuda":
            log(WARNING, _IDLE_GPU)
        self._started = time.monotonic()
        return range(self._done + 1, self.settings.rounds + 1)

    def saving_payloads(self, grid: Grid) -> Grid:
        """Return a grid that saves the payloads which arrive, if the settings ask for them."""
        if not self.settings.save_payloads:
            return grid
        return cast(Grid, WatchedGrid(grid, self._save_payload))

    def _save_payload(self, reply: Message) -> None:
        if reply.has_error():
            return
        client = self._clients[reply.metadata.src_node_id]
        for record in reply.content.array_records.values():
            for array in record.values():
                if array.stype == PAYLOAD_STYPE:
                    self._folder.save_payload(self._done + 1, client, array.data)

    def record(
        self,
        arrays: ArrayRecord | None,
        metrics: MetricRecord | None,
        ledger: Iterable[LedgerEntry],
    ) -> None:
        """Evaluate the round's model and commit it.

        The strategy would go on without a client that failed. An experiment must not: its numbers
        would no longer be its seed's. So the run ends, and resuming it repeats the round.
        """
        server_round = self._done + 1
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
        if arrays is None or metrics is None:
            raise RunError(f"the model is no longer finite after round {server_round}")
        state = to_state(arrays)
        accuracy, loss = evaluate(self.settings, state)
        nominal = [entry.nominal_bits for entry in entries if entry.nominal_bits is not None]
        now = time.monotonic()
        row = RoundRow(
            round=server_round,
            accuracy=round(accuracy, 6),
            loss=round(loss, 6),
            train_loss=round(float(str(metrics["train-loss"])), 6),
            uplink_bytes=sum(entry.payload_bytes for entry in entries),
            uncompressed_bytes=sum(entry.uncompressed_bytes for entry in entries),
            nominal_bits=sum(nominal) if nominal else None,
            step_norm=float(f"{step_norm(self._state, state):.7g}"),
            replies=len(entries),
            seconds=round(now - self._started, 2),
            downlink_bytes=sum(entry.downlink_bytes for entry in entries),
        )
        self._folder.commit(row, entries, state)
        self._done, self._state, self._started = server_round, state, now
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
    if run_config.get("memory-gain", AUTO) == AUTO:  # its default may be another than the run's
        settings = replace(settings, memory_gain=stored.memory_gain)
    if folder.finished or stored.experiment() != settings.experiment():
        raise RunError(f"{out} is finished, or was started with other settings")
    folder.rewind()
    return folder, settings
