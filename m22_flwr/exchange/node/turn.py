"""One message on a node: catch up, let the app run, and encode its reply."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Protocol

from m22_flwr.arrays import Tensors
from m22_flwr.codecs.tensors.adapters import partner_sizes
from m22_flwr.errors import PayloadError, SettingsError, UnknownCodecError
from m22_flwr.exchange.answers import Receipt, Refusal, RefusedError
from m22_flwr.exchange.global_model import sampled_checksum
from m22_flwr.exchange.instructions import Instructions
from m22_flwr.exchange.node.sender import Received, Sender
from m22_flwr.exchange.stopwatch import Stopwatch
from m22_flwr.feedback import Memory
from m22_flwr.log import log_traceback, logger
from m22_flwr.planner.probe import Probe
from m22_flwr.store import npy
from m22_flwr.store.base import loadable
from m22_flwr.store.lazy import Stream
from m22_flwr.text import format_bytes
from m22_flwr.versions import cache
from m22_flwr.versions.blob import Blob
from m22_flwr.versions.version import Model, Twin, all_values, exactly


class State(Protocol):
    """What a node keeps between messages. Whatever is missing or damaged loads as None."""

    def version_name(self) -> int: ...
    def load_version(self, name: int) -> Tensors | None: ...
    def stage_version(self, arrays: Stream) -> Tensors | None: ...
    def commit_version(self, name: int) -> bool: ...
    def load_memory(self) -> Memory | None: ...
    def store_memory(self, memory: Memory | None) -> None: ...


class Turn:
    """Call `receive` if a blob came, `begin` and `finish` if settings did, and then `receipt`.

    The node's state changes only once the app has succeeded. So after an error, it is as the server
    last knew it. Bad `settings` raise `SettingsError` before the node spends anything.
    """

    def __init__(
        self,
        state: State,
        node_config: Mapping[str, object],
        base: Callable[[], object] | None,
        settings: object,
        *,
        is_training: bool,
    ) -> None:
        self._state, self._config, self._base = state, node_config, base
        self._instructions = None if settings is None else Instructions.from_text(settings)
        self._is_training = is_training
        self._received = Received()
        #: The names of the version that a blob has brought, and of the one that it built on.
        self._names: tuple[int, int] | None = None
        self._coding = Stopwatch()
        #: The sizes of the blob and of the payload, if there is one.
        self._down = self._up = 0

    def receive(self, data: bytes) -> Tensors:
        """The model in a blob. Raises `RefusedError` if the app must not run."""
        self._down = len(data)
        try:
            with self._coding:
                return self._model_in(data)
        except RefusedError as error:
            cause = str(error) or "the server only asks what it holds"
            logger.info("M22: this node answers without running the app: %s.", cause.rstrip("."))
            raise

    def begin(self, received: Tensors) -> Tensors:
        """The model to give the app. `received` must not change until `finish`."""
        assert self._instructions
        config, instructions = self._config if self._is_training else {}, self._instructions
        with self._coding:
            memory = self._state.load_memory() if self._is_training else None
            if self._names is None:  # No checksum has shown that these arrays were those sent.
                tag = instructions.tag ^ sampled_checksum(received)
                instructions = replace(instructions, tag=tag)
            self._sender = Sender(instructions, received, self._received, memory, config)
            return self._sender.start

    def finish(self, reply: Tensors) -> bytes | None:
        """The payload, or None if `reply` must travel as it is."""
        with self._coding:
            encode = self._sender.encode if self._is_training else self._sender.encode_echo
            payload = encode(reply)
            if payload is not None and self._is_training:
                self._state.store_memory(self._sender.memory)
        self._up = len(payload or b"")
        return payload

    def receipt(self) -> Receipt:
        """Keep the version, log the message, and tell the server of both."""
        with self._coding:
            is_kept = self._keep()
        logger.info(
            "M22: the model came %s, the reply has %s, and coding took %.2f s.",
            f"in {format_bytes(self._down)}" if self._down else "uncompressed",
            format_bytes(self._up) if self._up else "no payload",
            self._coding.seconds,
        )
        return Receipt(is_kept, self._base is not None, self._coding.seconds)

    def _model_in(self, data: bytes) -> Tensors:
        name = None
        try:
            blob = Blob.unpack(data)
            name = blob.name
            version = blob.applied(self._held(blob))
            if blob.keep and blob.name != blob.held:
                staged = self._state.stage_version(cache.to_arrays(version))
                version = version if staged is None else cache.from_arrays(staged)
            self._names = blob.name, blob.held
            self._refuse_if_late(blob)
            return self._built(version, is_exact=blob.is_exact)
        except (PayloadError, SettingsError) as error:
            log_traceback(error)
            is_lasting = isinstance(error, UnknownCodecError | SettingsError)
            refusal = Refusal(name, str(error), None, is_lasting, self._state.version_name())
            raise RefusedError(refusal) from error

    def _keep(self) -> bool:
        if self._names is None:
            return False
        name, held = self._names
        return name == held or self._state.commit_version(name)

    def _refuse_if_late(self, blob: Blob) -> None:
        """Keep the version all the same, since the server's next message builds on it."""
        end = self._instructions and self._instructions.end
        if end and time.time() > end:
            self._keep()
            cause, held = "its round was over when the model arrived", self._state.version_name()
            raise RefusedError(Refusal(blob.name, cause, held=held, is_late=True))

    def _built(self, version: Model, *, is_exact: bool) -> Tensors:
        """The arrays for the app, with a probe if the plan asks for one."""
        twins = {name: each for name, each in version.items() if isinstance(each.root, Twin)}
        values = {name: each for name, each in all_values(version).items() if name not in twins}
        plan, probe = self._instructions and self._instructions.noise, None
        partners = partner_sizes(values) if plan and plan.are_adapters else {}
        if self._instructions and plan and plan.probe:
            seed = getattr(self._instructions.codec, "seed", None) or 0
            probe = Probe(plan.probe, seed, values, partners)
            values |= {n: probe.added_to(t, n) for n, t in values.items() if version[n].is_plain}
        sketches = {name: each.open.sketch for name, each in version.items() if each.open}
        rounded = {name for name, each in version.items() if each.rounded}
        self._received = Received(
            is_exact=is_exact, rounded=rounded, sketches=sketches, probe=probe, partners=partners
        )
        model = npy.detached(all_values(exactly(npy.detached(values)) | twins))
        return {name: model[name] for name in version}

    def _held(self, blob: Blob) -> Model:
        """What the blob builds on."""
        if blob.held:
            if (arrays := self._state.load_version(blob.held)) is None:
                cause = "it lacks its copy of the model, as after a restart"
                raise RefusedError(Refusal(blob.name, cause, held=self._state.version_name()))
            return cache.from_arrays(arrays)
        found, cause = self._find_base(blob) if blob.base.layout else ({}, "")
        if blob.is_inquiry or len(found) < len(blob.base.layout):
            flags = "".join("1" if name in found else "0" for name in blob.base.layout)
            cause = cause or ("" if blob.is_inquiry else "its base has changed")
            raise RefusedError(Refusal(blob.name, cause, flags if self._base else None))
        return exactly(found)

    def _find_base(self, blob: Blob) -> tuple[Stream, str]:
        """The listed tensors that the node has, and why it has none if its function fails."""
        if self._base is None:
            return {}, ""
        try:
            own = loadable(self._base())
        except Exception as error:  # The user's code may raise anything. That costs bytes only.
            logger.warning("M22: this node's base cannot be used: %r", error)
            return {}, f"its base function raised {error!r}"
        return blob.base.find(own.values()), ""
