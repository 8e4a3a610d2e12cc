"""The Message API's messages as transfers, and its replies as answers. And both the way back."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Error, Message, Metadata, MetricRecord, RecordDict
from flwr.serverapp import Grid

from m22_flwr.exchange.answers import Receipt
from m22_flwr.exchange.global_model import by_record
from m22_flwr.exchange.server.core import Exchange
from m22_flwr.exchange.server.courier import Outcome
from m22_flwr.exchange.server.table import TRAIN, Answer, Transfer
from m22_flwr.flower import wire
from m22_flwr.flower.server import introspection, lazy, link
from m22_flwr.flower.versions import ErrorCode, make_message
from m22_flwr.planner.uplink import Aggregation

#: The SuperLink answers with these for a node that is gone, or for a message that has expired.
UNREACHABLE = (
    ErrorCode.MESSAGE_UNAVAILABLE,
    ErrorCode.REPLY_MESSAGE_UNAVAILABLE,
    ErrorCode.NODE_UNAVAILABLE,
)


class Messages:
    """Translates for one exchange. A strategy wrapper sets the attributes that tell of it."""

    def __init__(self, exchange: Exchange) -> None:
        self.exchange = exchange
        self.aggregation = Aggregation.UNKNOWN
        self.sums = False
        #: Whether the caller is Flower's own loop, which never reads a reply after its timeout.
        self.expire = False
        self.weight_key = "num-examples"
        #: The round of the next messages, where a strategy has said.
        self.named_round: int | None = None
        self.round = 0
        self._asked: set[int] = set()
        self._models = link.Models()

    def open(
        self, messages: Iterable[Message], grid: Grid | None, timeout: float | None
    ) -> list[Transfer]:
        """A transfer for each message, which is left as it is: strategies share their contents."""
        messages = list(messages)
        link.read_overrides(self.exchange, grid)
        connected = len(list(grid.get_node_ids())) if grid and messages else 0
        transfers: dict[int, Transfer] = {}
        for kind in dict.fromkeys(map(kind_of, messages)):
            chosen = {at: each for at, each in enumerate(messages) if kind_of(each) == kind}
            self._count_round(kind, list(chosen.values()))
            own = {at: self._transfer(each) for at, each in chosen.items()}
            is_private = any(each.max_norm is not None for each in own.values())
            self.exchange.announce(
                self.round,
                kind,
                [each.node for each in own.values() if each.model.arrays],
                connected=connected,
                aggregation=Aggregation.PRIVATE if is_private else self.aggregation,
                sums=self.sums,
            )
            for transfer in own.values():
                self.exchange.open(transfer, timeout)
            transfers |= own
        return [transfers[at] for at in range(len(messages))]

    @staticmethod
    def message(transfer: Transfer, *, as_original: bool) -> Message:
        """The transfer's last try. `as_original` lets the strategy's message learn the id."""
        original, attempt = _original(transfer), transfer.tries[-1]
        content, about = RecordDict(dict(original.content)), original.metadata
        if attempt.delivery and (main := wire.model_key(content)):
            content.update({key: ArrayRecord() for key in by_record(transfer.model.arrays, main)})
            content[main] = wire.blob_record(attempt.delivery.blob)
        if transfer.instructions and not attempt.is_inquiry:
            name = wire.CONFIG_KEY if transfer.kind == TRAIN else wire.ECHO_KEY
            # They join an existing config record, as Flower's clipping mods refuse a second.
            key = next(iter(content.config_records), name)
            settings = transfer.instructions.to_text()
            content[key] = ConfigRecord({**content.config_records.get(key, {}), name: settings})
        if as_original:
            message = make_message(about, content)
        else:
            node, kind = about.dst_node_id, about.message_type
            message = Message(content, node, kind, ttl=about.ttl, group_id=about.group_id)
        metadata = message.metadata
        attempt.message_id = lambda: metadata.message_id
        return message

    def answer(self, reply: Message) -> Answer:
        about = reply.metadata
        answer = Answer(
            node=about.src_node_id,
            kind=kind_of(reply),
            reply_to=about.reply_to_message_id,
            original=reply,
        )
        link.clean_up_at_exit(about.run_id)
        if reply.has_error():
            answer.error = wire.error_text(reply.error)
            answer.is_final = reply.error.code in UNREACHABLE
            if reply.error.code == wire.REFUSAL_CODE:
                link.read_refusal(answer, reply.error.reason)
            return answer
        content = RecordDict(dict(reply.content))
        answer.original = make_message(about, content)
        if (refusal := _take_metric(content, wire.REFUSAL_KEY)) is not None:
            link.read_refusal(answer, refusal)
        if isinstance(receipt := _take_metric(content, wire.RECEIPT_KEY), int):
            answer.receipt = Receipt.read(receipt)
        answer.weight = weight_of(content, self.weight_key)
        records = dict(content.array_records)
        record = ArrayRecord() if (key := reply_key(content)) is None else records.pop(key)
        answer.side_bytes = sum(len(a.data) for other in records.values() for a in other.values())
        answer.size = answer.side_bytes
        stype = next((array.stype for array in record.values()), "")
        link.read_arrays(answer, wire.record_bytes(record), stype)
        return answer

    @staticmethod
    def reply(outcome: Outcome) -> Message:
        """What the strategy sees: a whole model, or an error for a reply that is left out."""
        reply: Any = outcome.answer.original
        entry, restored, about = outcome.checked.entry, outcome.checked.restored, reply.metadata
        if outcome.transfer and (known := _original(outcome.transfer).metadata.message_id):
            about = copy.copy(about)
            vars(about)["_reply_to_message_id"] = known  # It has no setter.
        if reply.has_error() and outcome.answer.refusal is None:
            return make_message(about, error=reply.error)
        is_ours = outcome.answer.kind == TRAIN or outcome.answer.payload is not None
        if outcome.answer.error or (is_ours and not entry.used):
            return left_out(about, entry.status, entry.detail)
        content = reply.content
        if restored is not None and (key := reply_key(content)) is not None:
            records = by_record(lazy.to_arrays(restored), key)
            content = RecordDict({**content, **{k: lazy.record_of(r) for k, r in records.items()}})
        return make_message(about, content)

    def _transfer(self, message: Message) -> Transfer:
        content, kind = RecordDict(dict(message.content)), kind_of(message)
        records = {key: wire.record_bytes(r) for key, r in content.array_records.items()}
        model, other = self._models.of(records, wire.model_key(content), is_training=kind == TRAIN)
        return Transfer(
            node=message.metadata.dst_node_id,
            kind=kind,
            round=self.round,
            model=model,
            other_bytes=other,
            max_norm=introspection.clipping_norm(content.config_records.values()),
            original=make_message(message.metadata, content),
            expires=self.expire,
        )

    def _count_round(self, kind: str, messages: Sequence[Message]) -> None:
        """Take the round that is named. Otherwise one ends when a node is asked to train again."""
        first, nodes = messages[0], {each.metadata.dst_node_id for each in messages}
        names = [config.get("server-round") for config in first.content.config_records.values()]
        number = next((each for each in [self.named_round, *names] if isinstance(each, int)), None)
        if number is None:
            is_one_more_node = len(nodes) == 1 and self._asked and nodes.isdisjoint(self._asked)
            starts_a_round = kind == TRAIN and not is_one_more_node
            number = (self.round or self.exchange.resumed_after) + starts_a_round
        else:
            number = self.exchange.numbered(number)
        if number != self.round:
            self.round, self._asked = number, set()
        if kind == TRAIN:
            self._asked |= nodes


def kind_of(message: Message) -> str:
    """Such as "train", for the types "train" and "train.finetune"."""
    return message.metadata.message_type.partition(".")[0]


def reply_key(content: RecordDict) -> str | None:
    """The key of the record that holds the payload, or else of the plain model."""
    return wire.key_of(content, wire.PAYLOAD_STYPE) or wire.model_key(content)


def weight_of(content: RecordDict, key: str) -> float:
    """The weight that Flower's strategies give a reply."""
    weight = next((each[key] for each in content.metric_records.values() if key in each), 1)
    return float(weight) if isinstance(weight, int | float) else 1.0


def left_out(about: Metadata, status: str, detail: str) -> Message:
    reason = f"M22 left this reply out ({status}): {detail}"
    return make_message(about, error=Error(ErrorCode.UNKNOWN, reason))


def _original(transfer: Transfer) -> Message:
    assert isinstance(transfer.original, Message)
    return transfer.original


def _take_metric(content: RecordDict, name: str) -> object:
    """Remove M22's metric of this name from `content`, and return it or None."""
    for key, record in content.items():
        is_metrics = isinstance(record, MetricRecord) or key in wire.LEGACY_METRICS
        if is_metrics and name in record:
            if key == name:
                del content[key]
            else:
                rest: Any = {k: v for k, v in record.items() if k != name}
                content[key] = type(record)(rest)
            return record[name]
    return None
