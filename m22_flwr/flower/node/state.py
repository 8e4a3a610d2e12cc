"""What a node keeps between messages: its memory, and its copy of the model.

Small state lies in `Context.state`, which never leaves the node. Large state lies in a file, and
`Context.state` has its checksum. Nothing may live in a global: a simulation's actor serves many
nodes, and a SuperNode starts a new process for each message.
"""

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context

from m22_flwr.arrays import Tensors
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.exchange.node.device import node_setting
from m22_flwr.feedback import Memory
from m22_flwr.flower import wire
from m22_flwr.store import files
from m22_flwr.store.lazy import Stream

RESIDUAL_KEY = "m22.memory"
ORIGIN_KEY = "m22.memory-origin"
SAMPLES_KEY = "m22.memory-marks"
COPY_KEY = "m22.copy"
FOLDER_KEY = "m22-state-dir"
CAP_KEY = "m22-state-mb"

#: A SuperNode passes its whole Context over HTTP for each message, in a time that grows with the
#: square of its size, and gives up after 5 s.
MOST_CONTEXT_BYTES = 8 * 2**20


class NodeState:
    """One node's state. Whatever is missing or damaged loads as None."""

    def __init__(self, context: Context) -> None:
        self._state = context.state
        folder = node_setting(context.node_config, FOLDER_KEY)
        path = files.state_folder(None if folder is None else str(folder))
        self._files = files.Store(path, context.run_id, context.node_id, _cap(context))
        #: The record of a version that is written, and not yet the node's own.
        self._staged: ConfigRecord | None = None

    def load_memory(self) -> Memory | None:
        origin = self._state.config_records.get(ORIGIN_KEY, ConfigRecord())
        number, layout, checksum = (origin.get(key) for key in ("round", "layout", "checksum"))
        residual = (
            self._files.read("memory", checksum)
            if isinstance(checksum, int)
            else self._arrays(RESIDUAL_KEY)
        )
        if not (isinstance(number, int) and isinstance(layout, int)) or residual is None:
            return None
        return Memory(
            round=number, layout=layout, residual=residual, samples=self._arrays(SAMPLES_KEY) or {}
        )

    def store_memory(self, memory: Memory | None) -> None:
        had_file = "checksum" in self._state.config_records.get(ORIGIN_KEY, ())
        for key in (RESIDUAL_KEY, SAMPLES_KEY, ORIGIN_KEY):
            self._state.pop(key, None)
        is_large = memory is not None and raw_bytes(memory.residual) > MOST_CONTEXT_BYTES
        if had_file and not is_large:
            self._files.remove("memory")
        if memory is None:
            return
        origin = ConfigRecord({"round": memory.round, "layout": memory.layout})
        if is_large:
            if (checksum := self._files.write("memory", memory.residual)) is None:
                return
            origin["checksum"] = checksum
        else:
            self._state[RESIDUAL_KEY] = wire.to_record(memory.residual)
        self._state[SAMPLES_KEY] = wire.to_record(memory.samples)
        self._state[ORIGIN_KEY] = origin

    def version_name(self) -> int:
        """That of the node's copy, or 0."""
        name = self._state.config_records.get(COPY_KEY, ConfigRecord()).get("name")
        return name if isinstance(name, int) else 0

    def load_version(self, name: int) -> Tensors | None:
        """A server that was restarted has a new run, and so the node a new `Context`."""
        if COPY_KEY not in self._state and (total := self._files.inherit("copy", name)) is not None:
            self._state[COPY_KEY] = ConfigRecord({"name": name, "checksum": total})
        if self.version_name() != name:
            return None
        record = self._state.config_records[COPY_KEY]
        checksum = record.get("checksum")
        return self._read(record, "copy", checksum) if isinstance(checksum, int) else None

    def stage_version(self, arrays: Stream) -> Tensors | None:
        """Write a version beside the node's copy, and return it as it lies there."""
        if raw_bytes(arrays) <= MOST_CONTEXT_BYTES:
            pieces = list(files.serialised(arrays))
            data = b"".join(piece.data for piece in pieces)
            self._staged = ConfigRecord({"checksum": files.total_of(pieces), "data": data})
        elif (checksum := self._files.write("next-copy", arrays)) is not None:
            self._staged = ConfigRecord({"checksum": checksum})
        return None if self._staged is None else self._read(self._staged, "next-copy", None)

    def commit_version(self, name: int) -> bool:
        """Let the staged version replace the copy, and say whether the node has one now."""
        old, new = self._state.pop(COPY_KEY, None), self._staged
        if new is not None and "data" not in new:
            new = new if self._files.rename("next-copy", "copy") else None
        if new is not None and "data" not in new:
            self._files.label("copy", name, int(str(new["checksum"])))
        elif old is not None and "data" not in old:
            self._files.remove("copy")
        if new is not None:
            self._state[COPY_KEY] = ConfigRecord({**new, "name": name})
        return new is not None

    def _read(self, record: ConfigRecord, slot: str, checksum: int | None) -> Tensors | None:
        if isinstance(data := record.get("data"), bytes):
            return files.parsed(np.frombuffer(data, np.uint8), checksum)
        return self._files.read(slot, checksum)

    def _arrays(self, key: str) -> Tensors | None:
        record: ArrayRecord | None = self._state.array_records.get(key)
        return None if record is None else wire.views_if_numpy(wire.record_bytes(record))


def _cap(context: Context) -> float | None:
    """The most bytes that the node's folder may hold, if the node says."""
    return files.parse_cap(f"The node config {CAP_KEY}", node_setting(context.node_config, CAP_KEY))
