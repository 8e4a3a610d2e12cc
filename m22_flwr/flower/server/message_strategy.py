"""The server's side for Flower's Message API."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from inspect import signature
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from m22_flwr.errors import SettingsError
from m22_flwr.exchange.server.table import EVALUATE, TRAIN, Answer, Transfer
from m22_flwr.flower import wire
from m22_flwr.flower.server import introspection, lazy, link
from m22_flwr.flower.server.grid import M22Grid, is_grid
from m22_flwr.flower.server.messages import Messages, left_out, weight_of
from m22_flwr.flower.server.wrapper import Part, StrategyWrapper
from m22_flwr.flower.versions import make_message
from m22_flwr.log import logger
from m22_flwr.planner.uplink import Aggregation


class M22MessageStrategy(StrategyWrapper[Strategy], Strategy):
    """Compresses what travels between `strategy` and its nodes. Both see ordinary, whole models.

    The wrapped strategy stays in `.strategy`, and its attributes can be read and set through this.

    Args:
        strategy: Any `flwr.serverapp.strategy.Strategy` that aggregates dense arrays.
        codec: For the nodes' replies: `Adaptive()`, a codec, or a function
            `(round, node) -> codec`. By default `Adaptive()`.
        downlink: The same, for the model on its way to the nodes. By default `Adaptive()`, but
            with `codec=` and no `downlink=`, nodes get the model bit for bit.
        tensor_rates: Tensors by name or shell pattern, each with `"exact"` or a rate of its own.
            They come on top of the budget, in both directions.
        memory: The weight, from 0 to 1, with which a node carries what compression dropped into
            its next round. By default the weight that suits the codec, or 0 if fewer than a quarter
            of the nodes train in a round.
        memory_placement: `"update"` adds the residual to the update before encoding. `"model"`, the
            paper's way, adds it to the received model before training.
        memory_gain: From 0 to 1. A tensor with a large residual sends up to this much more of its
            training step, so that training keeps pace. By default 0.6 for `M22Plus` unless `memory`
            is given, and otherwise 0.
        base: The pretrained arrays that nodes hold as their base. A server that resumes from a
            checkpoint needs them. Any other has them as its initial model, but without this it asks
            SuperNodes for their base only if that model is large.

    Raises:
        SettingsError: If a setting is out of range, or `strategy` cannot be wrapped.

    Examples:
        >>> from flwr.serverapp.strategy import FedAvg
        >>> from m22_flwr import M22MessageStrategy
        >>> strategy = M22MessageStrategy(FedAvg())
        >>> print(strategy.ledger)
        0 of 0 replies used, 0 bytes
    """

    def _check_api(self, strategy: object) -> None:
        if not isinstance(strategy, Strategy):
            raise SettingsError(
                f"M22MessageStrategy wraps an instance of flwr.serverapp.strategy.Strategy, not "
                f"{strategy!r}. For one from flwr.server.strategy, use M22Strategy."
            )

    @cached_property
    def _messages(self) -> Messages:
        return Messages(self._exchange)

    @cached_property
    def _own_loop(self) -> "_OwnLoop":
        return _OwnLoop(self._messages)

    def start(self, *args: Any, **kwargs: Any) -> Result:
        """Run all rounds on a compressing grid, with the arguments of the wrapped `start`."""
        rounds = signature(self.strategy.start).bind(*args, **kwargs).arguments.get("num_rounds")
        watch = self._exchange.accounts.watch
        self._exchange.count_on()
        last = self._exchange.resumed_after + rounds if isinstance(rounds, int) else None
        self._exchange.planner.last_round = last
        for arrays in (v for v in (*args, *kwargs.values()) if isinstance(v, ArrayRecord)):
            self._global_tensors = wire.record_bytes(arrays)
            break
        self._messages.aggregation, self._messages.named_round = self._aggregation, None
        self._messages.expire = not introspection.has_own_loop(self.strategy)
        start = super().start if self._messages.expire else self.strategy.start
        named = {key: self._compressing(value) for key, value in kwargs.items()}
        try:
            result = start(*map(self._compressing, args), **named)
        finally:
            self._messages.expire = False
        watch.end()
        # Flower leaves these empty if no round succeeded, and users save them as the final model.
        if isinstance(result, Result) and not result.arrays:
            result.arrays = wire.to_record(wire.views_if_numpy(self._global_tensors))
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The wrapped strategy's messages. For a loop of your own, they are compressed here."""
        self._global_tensors = wire.record_bytes(arrays)
        self._messages.aggregation = self._aggregation
        self._messages.sums = self._aggregation is Aggregation.MEAN
        self._messages.weight_key = getattr(self.strategy, "weighted_by_key", "num-examples")
        messages = self.strategy.configure_train(server_round, arrays, config, grid)
        return self._own_loop.outbound(server_round, messages, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """That of the wrapped strategy, on whole models. A reply that is left out is an error."""
        replies = self._own_loop.inbound(replies)
        self._exchange.close(self._exchange.numbered(server_round))
        places = [place for place, reply in enumerate(replies) if reply.has_content()]
        parts = [self._part(replies[place]) for place in places]
        mismatched = self._mismatched(parts, "aggregate_train")
        for index, detail in mismatched.items():
            replies[places[index]] = left_out(replies[places[index]].metadata, "mismatched", detail)
        places = [place for index, place in enumerate(places) if index not in mismatched]
        parts = [part for index, part in enumerate(parts) if index not in mismatched]

        if (mean := self._mean(parts)) is not None:
            for place, part in zip(places, parts, strict=True):
                replies[place] = _with_model(replies[place], wire.to_record(self._rest(part)))
        arrays, metrics = self.strategy.aggregate_train(server_round, replies)
        if mean is not None and arrays is not None:
            found = {**arrays, **wire.to_record(mean)}
            arrays = lazy.record_of({name: found[name] for name in parts[0].shapes})

        tensors = wire.record_bytes(arrays) if arrays else None
        is_adopted = self._may_adopt(server_round, tensors, any_used=bool(parts))
        return arrays if is_adopted else None, self._with_bytes(metrics, server_round, TRAIN)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The wrapped strategy's messages. For a loop of your own, they are compressed here."""
        messages = self.strategy.configure_evaluate(server_round, arrays, config, grid)
        return self._own_loop.outbound(server_round, messages, grid)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """That of the wrapped strategy, with the bytes of this evaluation."""
        metrics = self.strategy.aggregate_evaluate(server_round, self._own_loop.inbound(replies))
        return self._with_bytes(metrics, server_round, EVALUATE)

    def summary(self) -> None:
        """Log the codecs, and then the wrapped strategy's summary."""
        logger.info("\t├──> M22: %s", self._exchange.planner)
        self.strategy.summary()

    def _with_bytes(
        self, metrics: MetricRecord | None, number: int, kind: str
    ) -> MetricRecord | None:
        """None stays None: programs expect their own metrics in any record that they get."""
        if not isinstance(metrics, MetricRecord):
            return metrics
        return MetricRecord({**metrics, **self._bytes(number, kind)})

    def _compressing(self, argument: Any) -> Any:
        return M22Grid._around(argument, self._messages) if is_grid(argument) else argument

    def _part(self, reply: Message) -> Part:
        key = wire.model_key(reply.content)
        record = ArrayRecord() if key is None else reply.content.array_records[key]
        shapes = {name: tuple(array.shape) for name, array in record.items()}
        weight = weight_of(reply.content, self._messages.weight_key)
        return Part(reply.metadata.src_node_id, weight, shapes, lazy.behind_record(record))


class _OwnLoop:
    """For a program that calls `configure_*`, sends the messages itself, and calls `aggregate_*`.

    On a compressing grid, as under `start`, messages and replies pass untouched.
    """

    def __init__(self, messages: Messages) -> None:
        self._messages, self._exchange = messages, messages.exchange
        self._grid: Grid | None = None
        self._is_active = True

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_grid": None}  # A grid holds sockets.

    def outbound(self, number: int, messages: Iterable[Message], grid: Grid) -> list[Message]:
        self._messages.named_round, self._is_active = number, not isinstance(grid, M22Grid)
        if isinstance(grid, M22Grid):
            if grid._messages is not self._messages:
                raise SettingsError(
                    "This grid compresses already. Use M22Grid or a strategy, once."
                )
            return list(messages)
        self._grid = grid
        transfers = self._messages.open(messages, grid, link.TIMEOUT)
        self._exchange.inquire(transfers, self._send)
        return [Messages.message(each, as_original=True) for each in transfers]

    def inbound(self, replies: Iterable[Message]) -> list[Message]:
        if not self._is_active:
            return list(replies)
        answers = list(map(self._messages.answer, replies))
        return list(map(Messages.reply, self._exchange.settle(answers, self._send, waits=True)))

    def _send(self, transfers: Sequence[Transfer], seconds: float | None) -> list[Answer]:
        messages = [Messages.message(each, as_original=False) for each in transfers]
        replies = self._grid.send_and_receive(messages, timeout=seconds) if self._grid else []
        return list(map(self._messages.answer, replies))


def _with_model(reply: Message, record: ArrayRecord) -> Message:
    key = wire.model_key(reply.content) or "arrays"
    return make_message(reply.metadata, RecordDict({**reply.content, key: record}))
