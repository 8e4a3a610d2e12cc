"""What the adapters of both APIs share: settings into an exchange, and bytes into its terms."""

import atexit
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import dtype_named, is_float8
from m22_flwr.codecs.tensors.rules import TensorRate
from m22_flwr.errors import PayloadError, SettingsError
from m22_flwr.exchange.answers import Refusal
from m22_flwr.exchange.global_model import GlobalModel, flattened
from m22_flwr.exchange.server.core import Exchange
from m22_flwr.exchange.server.table import Answer
from m22_flwr.feedback import FeedbackSettings
from m22_flwr.flower import wire
from m22_flwr.flower.run_config import quality_override
from m22_flwr.flower.versions import is_deployed
from m22_flwr.ledger import Ledger
from m22_flwr.planner.planner import CodecChoice, Planner
from m22_flwr.reply.stored.description import describe
from m22_flwr.store import checkpoint, files
from m22_flwr.store.base import loadable
from m22_flwr.store.lazy import Stream

#: How long a round waits where its own timeout is unknown, in seconds: Flower's default.
TIMEOUT = 3600.0


class Accountable:
    """The ledger and the state of an exchange, as the strategies and the grid offer them."""

    _exchange: Exchange

    @property
    def ledger(self) -> Ledger:
        """What each node sent and received in each round, and what became of its reply."""
        return self._exchange.accounts.ledger

    def state_dict(self, *, copies: bool = True) -> dict[str, Array]:
        """The ledger, the planner and the round, for a server that may be restarted.

        Call it between rounds, and save it with the model. It holds only arrays of bytes, so
        `np.savez` or safetensors can store it.

        Args:
            copies: Whether to add the newest version that nodes hold, and their base, so that they
                need not be sent the model again. That takes up to twice the size of the model.
        """
        return checkpoint.flattened(self._exchange.state(copies=copies))

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict`. The ledger counts on, though Flower begins at round 1 again.

        Args:
            state: That dict, or what `np.load` gives for its file. Other keys are ignored.

        Raises:
            PayloadError: If it is damaged, or of a newer release. Nothing is loaded then.
            SettingsError: If a round has run already.
        """
        self._exchange.restore(*checkpoint.unflattened(state))


def make_exchange(
    codec: CodecChoice | None,
    downlink: CodecChoice | None,
    feedback: FeedbackSettings,
    tensor_rates: Mapping[str, TensorRate] | None,
    base: object,
) -> Exchange:
    """Raises `SettingsError` for any setting that cannot be used."""
    planner = Planner(codec, downlink, feedback, tensor_rates)
    try:
        initial = None if base is None else _snapshot(loadable(base))
    except TypeError as error:
        raise SettingsError(f"On the server, {error}.") from None
    return Exchange(planner, initial)


def read_overrides(exchange: Exchange, grid: object) -> None:
    """Take what the grid, the run's config and the environment say, before the first message."""
    if not exchange.has_begun:
        exchange.planner.override(quality_override(grid))
        exchange.planner.is_deployed = is_deployed(grid)


def _snapshot(base: Stream) -> Tensors:
    """A copy that no later checkpoint can overwrite. bfloat16 holds any float8 exactly."""
    return {
        name: np.array(tensor, dtype_named("bfloat16") if is_float8(tensor.dtype) else None)
        for name, tensor in base.items()
    }


@cache
def clean_up_at_exit(run: int) -> None:
    """A simulation's nodes share this machine, and no message tells them that the run is over."""
    atexit.register(files.remove_run, files.state_folder(), run)


class Models:
    """Examines a message's arrays once, however many nodes are sent them."""

    def __init__(self) -> None:
        self._key: object = None
        self._found = GlobalModel({}), 0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def of(
        self, records: Mapping[str, Mapping[str, bytes]], main: str | None, *, is_training: bool
    ) -> tuple[GlobalModel, int]:
        """The records that hold NumPy arrays as one model, and the bytes of the others."""
        key = main, flattened(records, None), list(flattened(records, None))
        if key != self._key:
            self._key, self._found = key, _examined(records, main, is_training=is_training)
        return self._found


def _examined(
    records: Mapping[str, Mapping[str, bytes]], main: str | None, *, is_training: bool
) -> tuple[GlobalModel, int]:
    arrays = {}
    for key, tensors in records.items():
        try:
            arrays[key] = wire.views(tensors)
        except ValueError as error:
            if key == main and is_training:
                raise SettingsError(
                    f"M22 compresses models that are sent as NumPy arrays, and this one is {error}"
                ) from error
    if not arrays.get(main or ""):
        arrays = {}
    sizes = {key: sum(map(len, tensors.values())) for key, tensors in records.items()}
    size = sum(sizes[key] for key in arrays)
    return GlobalModel(flattened(arrays, main), size), sum(sizes.values()) - size


def read_refusal(answer: Answer, text: object) -> None:
    answer.refusal = Refusal.from_text(text)
    answer.error = f"the node has no model to run on: {answer.refusal.cause or 'time ran out'}"


def read_arrays(answer: Answer, tensors: Mapping[str, bytes], stype: str) -> None:
    """Give `answer` a reply's serialised model, or its payload."""
    answer.size += sum(map(len, tensors.values()))
    answer.payload = wire.payload_in(tensors, stype)
    if answer.payload is not None:
        with suppress(PayloadError):
            answer.tag = describe(answer.payload).tag
        return
    try:
        answer.arrays = wire.views(tensors)
    except ValueError as error:
        # Under another type, the bytes are for the user's strategy to read.
        answer.unreadable = str(error) if stype == wire.NUMPY_STYPE else None
