"""One message on a node: build its model, let the app run, and encode the reply."""

from collections.abc import Callable, Mapping
from typing import Protocol

from m22_flwr.arrays import Tensors
from m22_flwr.errors import PayloadError, UnknownCodecError
from m22_flwr.exchange.answers import Receipt, Refusal, RefusedError
from m22_flwr.exchange.instructions import Instructions
from m22_flwr.exchange.node.sender import Sender
from m22_flwr.feedback import Memory
from m22_flwr.log import log_traceback, logger
from m22_flwr.references import blob_v1, coding
from m22_flwr.references.blob import Blob
from m22_flwr.store.base import as_arrays
from m22_flwr.store.files import Copy
from m22_flwr.store.lazy import Stream


class State(Protocol):
    """What a node keeps between messages. Whatever is missing or damaged loads as None."""

    def load_copy(self, wanted: int | None = None) -> Copy | None: ...
    def store_copy(self, copy: Copy | None) -> bool: ...
    def load_memory(self) -> Memory | None: ...
    def store_memory(self, memory: Memory | None) -> None: ...


class Turn:
    """Call `receive` if a blob came, `begin` and `finish` if instructions did, and then `receipt`.

    The node's state changes only once the app has succeeded. So after an error, it is as the server
    last knew it.
    """

    def __init__(
        self,
        node: int,
        state: State,
        node_config: Mapping[str, object],
        base: Callable[[], object] | None,
    ) -> None:
        self._node, self._state, self._config, self._base = node, state, node_config, base
        self._blob: Blob | None = None
        self._copy: Copy | None = None
        self._is_stored = self._is_released_server = False
        self._sender: Sender | None = None
        self._is_training = False
        #: Whether the server reads a payload of several records.
        self.takes_records = False

    def receive(self, data: bytes) -> Tensors:
        """The model in a blob. Raises `RefusedError` if the app must not run."""
        self._is_released_server = blob_v1.is_v1(data)
        name = None
        try:
            if self._is_released_server:
                blob, copy = blob_v1.follow(data, self._state.load_copy)
            else:
                blob = Blob.unpack(data)
                name = blob.name
                copy = Copy(name, 0, coding.decode(blob, self._reference(blob)))
                self._is_stored = blob.copy == name
        except PayloadError as error:
            log_traceback(error)
            if self._is_released_server:
                text = f"{blob_v1.NEEDS_MODEL} on node {self._node}: {error}"
                raise RefusedError(text, None) from error
            refusal = Refusal(name, str(error), is_lasting=isinstance(error, UnknownCodecError))
            raise RefusedError(str(error), refusal) from error
        self._blob = Blob(name=0, keep=blob.keep, shared=blob.shared, checksum=blob.checksum)
        self._copy = copy if blob.keep else None
        return copy.arrays

    def begin(self, settings: object, received: Tensors, *, is_training: bool = True) -> Tensors:
        """The model to give the app. `received` must not change until `finish`."""
        instructions, blob = Instructions.from_text(settings, received), self._blob
        self.takes_records, self._is_training = instructions.policy is not None, is_training
        self._sender = Sender(
            instructions,
            received,
            self._state.load_memory() if is_training else None,
            self._config if is_training else {},
            checksum=blob.checksum if blob else None,
            shared=blob.shared if blob else True,
        )
        return self._sender.start

    def finish(self, reply: Tensors) -> bytes | None:
        """The payload, or None if `reply` must travel as it is."""
        assert self._sender
        if not self._is_training:
            return self._sender.encode_echo(reply)
        payload = self._sender.encode(reply)
        if payload is not None:
            self._state.store_memory(self._sender.memory)
        return payload

    def receipt(self) -> Receipt | None:
        """Store the copy, and tell the server so. None if the model came as plain arrays."""
        if self._blob is None:
            return None
        receipt = Receipt(0) if self._is_released_server else Receipt.READS_STEPS
        if self._is_stored or self._state.store_copy(self._copy):
            receipt |= Receipt.KEPT
        if self._base is not None and not self._is_released_server:
            receipt |= Receipt.HAS_BASE
        return receipt

    def _reference(self, blob: Blob) -> Stream:
        if blob.copy:
            held = self._state.load_copy(blob.copy)
            if held is None or held.name != blob.copy:
                cause = "it lacks its copy of the model, as after a restart"
                raise RefusedError(cause, Refusal(blob.name, cause))
            return held.arrays
        found, cause = self._find_base(blob) if blob.base.layout else ({}, "")
        if blob.is_inquiry or len(found) < len(blob.base.layout):
            flags = "".join("1" if name in found else "0" for name in blob.base.layout)
            cause = cause or ("" if blob.is_inquiry else "its base has changed")
            raise RefusedError(cause, Refusal(blob.name, cause, flags if self._base else None))
        return found

    def _find_base(self, blob: Blob) -> tuple[Stream, str]:
        """The listed tensors that the node has, and why it has none if its function fails."""
        if self._base is None:
            return {}, ""
        try:
            own = as_arrays(self._base())
        except Exception as error:  # The user's code may raise anything. That costs bytes only.
            logger.warning("M22: this node's base cannot be used: %r", error)
            return {}, f"its base function raised {error!r}"
        return blob.base.find(own.values()), ""
