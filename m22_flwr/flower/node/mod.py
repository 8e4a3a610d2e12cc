"""The node's side as a mod, for both of Flower's APIs."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import TypeAlias

from flwr.app import ArrayRecord, ConfigRecord, Context, Error, Message, MetricRecord, RecordDict
from flwr.clientapp.typing import ClientAppCallable
from flwr.common import Code, EvaluateRes, FitRes, Parameters, Scalar, Status

from m22_flwr.arrays import Tensors
from m22_flwr.codecs.tensors.measures import TINY_BYTES, raw_bytes
from m22_flwr.errors import SettingsError
from m22_flwr.exchange.answers import Receipt, RefusedError
from m22_flwr.exchange.global_model import by_record, flattened
from m22_flwr.exchange.node.turn import Turn
from m22_flwr.flower import wire
from m22_flwr.flower.node.state import NodeState
from m22_flwr.flower.secure.pairing import refuse_secure_aggregation
from m22_flwr.flower.versions import legacy_records, make_message
from m22_flwr.store.base import GivenBase

Base: TypeAlias = Callable[[Context], GivenBase] | str | PathLike[str]


class M22Mod:
    """`m22_mod` for a node that has some of the initial model already, such as pretrained weights.

    What it has is never sent to it. The server finds that out by itself, so a base that is partial
    or wrong costs bytes, and never correctness.

    Args:
        base: The path of a safetensors file, or of a folder of them. Or a function
            `context -> arrays`: such a path, or a mapping or a list of NumPy arrays or torch
            tensors. It is read only for a message that needs it, and must give the weights as they
            were before any training.

    Raises:
        SettingsError: If `base` is no path and no function.

    Examples:
        >>> import numpy as np
        >>> from flwr.clientapp import ClientApp
        >>> from m22_flwr import M22Mod
        >>> app = ClientApp(mods=[M22Mod(base=lambda context: dict(np.load("pretrained.npz")))])
    """

    def __init__(self, *, base: Base | None = None) -> None:
        check_base(base)
        self._base = base

    def __call__(self, message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        """As `m22_mod`."""
        refuse_secure_aggregation(message.content)
        return self._serve(message, context, call_next, tells_time=True)

    def _only_receive(
        self, message: Message, context: Context, call_next: ClientAppCallable
    ) -> Message:
        """Build the model, and tell nothing more, whatever the server asks."""
        content = RecordDict(dict(message.content))
        for name in (wire.CONFIG_KEY, wire.ECHO_KEY):
            while _take(content, name) is not None:
                pass
        message = make_message(message.metadata, content)
        return self._serve(message, context, call_next, tells_time=False)

    def _serve(
        self, message: Message, context: Context, call_next: ClientAppCallable, *, tells_time: bool
    ) -> Message:
        content = RecordDict(dict(message.content))
        training, echo = _take(content, wire.CONFIG_KEY), _take(content, wire.ECHO_KEY)
        settings = echo if training is None else training
        blob_key = wire.key_of(content, wire.MODEL_STYPE)
        main = blob_key or wire.model_key(content)
        if main is None or (settings is None and blob_key is None):
            return call_next(message, context)

        turn = start_turn(context, self._base, settings, is_training=training is not None)
        if blob_key is not None:
            blob = b"".join(wire.record_bytes(content.array_records[main]).values())
            try:
                _put_model(content, turn.receive(blob), main)
            except RefusedError as error:
                return _refusal(message, error, main)
        if settings is not None:
            received = flattened(wire.numpy_records(content), main)  # Views, and so no second copy.
            start = turn.begin(received)
            if start is not received:
                _put_model(content, start, main)

        sent_keys = set(content.array_records)
        reply = call_next(make_message(message.metadata, content), context)
        if reply.has_error():
            return reply
        content = RecordDict(dict(reply.content))
        if settings is not None:
            _compress(content, turn, main, sent_keys)
        receipt = turn.receipt()
        _add_receipt(content, receipt if tells_time else replace(receipt, seconds=None))
        return make_message(reply.metadata, content)


def m22_mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Decompress the model that this node receives, and compress its reply, as the server asks.

    It serves both of Flower's APIs and needs no settings. List it first, so that other mods see
    whole models. A message from a plain server passes untouched.

    Args:
        message: The server's message.
        context: The node's context. Its node config may hold `m22-rate`, `m22-state-dir` and
            `m22-state-mb`.
        call_next: The next mod, or the app itself.

    Returns:
        The app's reply, with one payload in place of its arrays.

    Raises:
        SettingsError: If the server's settings or the node config cannot be used.
        UpdateError: If training has diverged.
        BudgetError: If the reply cannot meet the budget or the node's own limit.

    Examples:
        >>> from flwr.clientapp import ClientApp
        >>> from m22_flwr import m22_mod
        >>> app = ClientApp(mods=[m22_mod])
    """
    return M22Mod()(message, context, call_next)


def check_base(base: object) -> None:
    if base is not None and not (callable(base) or isinstance(base, str | PathLike)):
        raise SettingsError(
            f"base must be a path or a function, not {type(base).__name__}. Write "
            "base=lambda context: model.state_dict(), so that it is loaded only when it is needed."
        )


def start_turn(context: Context, base: Base | None, settings: object, *, is_training: bool) -> Turn:
    def load() -> object:
        return base(context) if callable(base) else base

    state, config = NodeState(context), context.node_config
    return Turn(state, config, None if base is None else load, settings, is_training=is_training)


def refused_result(error: RefusedError, *, is_fit: bool) -> FitRes | EvaluateRes:
    """A refusal on the `Strategy` API. Unlike an exception, a failed result names its node."""
    metrics: dict[str, Scalar] = {wire.REFUSAL_KEY: error.refusal.to_text()}
    if is_fit:
        return FitRes(Status(Code.FIT_NOT_IMPLEMENTED, str(error)), Parameters([], ""), 0, metrics)
    return EvaluateRes(Status(Code.EVALUATE_NOT_IMPLEMENTED, str(error)), 0.0, 0, metrics)


def _refusal(message: Message, error: RefusedError, main: str) -> Message:
    if main == "fitins.parameters":
        content = legacy_records().fitres_to_recorddict(refused_result(error, is_fit=True), False)
    elif main == "evaluateins.parameters":
        content = legacy_records().evaluateres_to_recorddict(refused_result(error, is_fit=False))
    else:
        return Message(Error(wire.REFUSAL_CODE, error.refusal.to_text()), reply_to=message)
    return Message(content, reply_to=message)


def _put_model(content: RecordDict, model: Tensors, main: str) -> None:
    content.update({key: wire.to_record(each) for key, each in by_record(model, main).items()})


def _take(content: RecordDict, name: str) -> object:
    """Remove M22's settings of this name from `content`, and return them or None."""
    for key, config in content.config_records.items():
        if name in config:
            if key == name:
                del content[key]
            else:
                content[key] = ConfigRecord({k: v for k, v in config.items() if k != name})
            return config[name]
    return None


def _compress(content: RecordDict, turn: Turn, sent_main: str, sent_keys: set[str]) -> None:
    """Put a payload in the place of the reply's model, and of its other large records."""
    records = wire.numpy_records(content)
    if (key := wire.model_key(content, sent_main)) not in records or key is None:
        return
    records = {k: r for k, r in records.items() if k == key or raw_bytes(r) > TINY_BYTES}
    # A record that came under its own key beside the main one is coded against that.
    is_main = key == sent_main or key not in sent_keys
    if (payload := turn.finish(flattened(records, key if is_main else None))) is not None:
        content.update({other: ArrayRecord() for other in records})
        content[key] = wire.payload_record(payload)


def _add_receipt(content: RecordDict, receipt: Receipt) -> None:
    """Among the metrics, since a record of its own would cost a request."""
    for key, config in content.config_records.items():
        if key in wire.LEGACY_METRICS:
            content[key] = ConfigRecord({**config, wire.RECEIPT_KEY: int(receipt)})
            return
    key = next(iter(content.metric_records), wire.RECEIPT_KEY)
    metrics = content.metric_records.get(key, MetricRecord())
    content[key] = MetricRecord({**metrics, wire.RECEIPT_KEY: int(receipt)})
