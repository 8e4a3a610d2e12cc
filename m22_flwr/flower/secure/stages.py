"""The grid that Flower's workflow is given for one round. It sees each stage's messages pass."""

from collections.abc import Callable, Iterable, Sequence, Set

import numpy as np
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS, Key, Stage
from flwr.serverapp import Grid

from m22_flwr.errors import PayloadError, SettingsError
from m22_flwr.exchange.secure.instructions import plan_text
from m22_flwr.exchange.secure.packing import unpack
from m22_flwr.exchange.secure.words import Words
from m22_flwr.exchange.server.core import Exchange
from m22_flwr.exchange.server.table import Answer, Transfer
from m22_flwr.flower.secure import protocol
from m22_flwr.flower.secure.pairing import VERSION_KEY
from m22_flwr.flower.server.grid import M22Grid
from m22_flwr.flower.server.messages import UNREACHABLE, Messages
from m22_flwr.flower.versions import legacy_records
from m22_flwr.log import one_line
from m22_flwr.planner.uplink import Situation
from m22_flwr.protocol import PROTOCOL, mismatch
from m22_flwr.store import npy


class Stages:
    """`plan` is called with the nodes that are about to train. `number` gives the round's."""

    def __init__(
        self,
        grid: Grid,
        exchange: Exchange,
        plan: Callable[[Set[int]], tuple[Words, Situation]],
        number: Callable[[], int],
    ) -> None:
        self._grid, self._exchange, self._plan, self._number = grid, exchange, plan, number
        #: Which nodes were lost at which stage, in words.
        self.losses: list[str] = []

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        messages = list(messages)
        stage = protocol.stage_config(messages[0].content)[Key.STAGE]
        asked = {message.metadata.dst_node_id for message in messages}
        if stage == Stage.COLLECT_MASKED_VECTORS:
            replies = self._train(messages, asked, timeout)
        else:
            replies = self._pass_on(messages, timeout, is_setup=stage == Stage.SETUP)
        answered = {reply.metadata.src_node_id for reply in replies if not reply.has_error()}
        if lost := sorted(asked - answered):
            self.losses.append(f"node {', '.join(map(str, lost))} at {stage!r}")
        return replies

    def _pass_on(
        self, messages: Sequence[Message], timeout: float | None, *, is_setup: bool
    ) -> list[Message]:
        if is_setup:
            for message in messages:
                protocol.stage_config(message.content)[VERSION_KEY] = PROTOCOL
        down = {message.metadata.dst_node_id: _size(message) for message in messages}
        replies = list(self._grid.send_and_receive(messages, timeout=timeout))
        up = {reply.metadata.src_node_id: _size(reply) for reply in replies}
        for node, size in down.items():
            self._exchange.accounts.count_plain(
                self._number(), node, "protocol", up=up.get(node, 0), down=size
            )
        if is_setup:
            _check_mods(replies)
        return replies

    def _train(
        self, messages: Sequence[Message], nodes: Set[int], timeout: float | None
    ) -> list[Message]:
        words, situation = self._plan(nodes)
        text = plan_text(words.plan)
        for message in messages:
            protocol.stage_config(message.content)[protocol.PLAN_KEY] = text
        masked = _MaskedMessages(self._exchange, words)
        masked.named_round, masked.aggregation = situation.round, situation.aggregation
        return M22Grid._around(self._grid, masked).send_and_receive(messages, timeout)


class _MaskedMessages(Messages):
    """The model goes down as in any run. What comes up is a masked vector, or of no use."""

    def __init__(self, exchange: Exchange, words: Words) -> None:
        super().__init__(exchange)
        self._words = words

    def open(
        self, messages: Iterable[Message], grid: Grid | None, timeout: float | None
    ) -> list[Transfer]:
        transfers = super().open(messages, grid, timeout)
        for transfer in transfers:
            transfer.instructions = None  # They would ask for a payload.
        return transfers

    def answer(self, reply: Message) -> Answer:
        answer = super().answer(reply)
        if answer.error is None:
            answer.size += _size(reply)
            assert isinstance(answer.original, Message)
            try:
                self._unpack(answer.original.content)
                answer.is_masked = True
            except PayloadError as error:
                answer.error = str(error)
        # Set-up has shown that the node has M22, so only a refusal is worth another try.
        answer.is_final = answer.error is not None and answer.refusal is None
        return answer

    def _transfer(self, message: Message) -> Transfer:
        transfer = super()._transfer(message)
        transfer.other_bytes += _size(message)
        return transfer

    def _unpack(self, content: RecordDict) -> None:
        """Put the integers that Flower sums in the place of their bits. Check all that it reads."""
        count, packed = protocol.masked_parts(protocol.stage_config(content))
        try:
            examples = legacy_records().recorddict_to_fitres(content, True).num_examples
            number = npy.view(count)
            is_one_integer = number.shape == (1,) and number.dtype == np.int64
            is_sound = is_one_integer and 0 <= examples < np.inf
        except (ValueError, KeyError, TypeError):
            is_sound = False
        if not is_sound:
            raise PayloadError("its weight cannot be used")
        vector = npy.to_npy(unpack(packed, self._words.sections))
        content[RECORD_KEY_CONFIGS] = ConfigRecord({Key.MASKED_PARAMETERS: [count, vector]})


def _check_mods(replies: Sequence[Message]) -> None:
    """Raise if the answers to set-up show a node with the wrong mod, before any model is sent."""
    advice = (
        "M22SecAggWorkflow needs m22_secagg_mod on each node, in place of "
        "secaggplus_mod and m22_mod."
    )
    for reply in replies:
        if reply.has_error():
            continue
        node, version = (
            reply.metadata.src_node_id,
            protocol.stage_config(reply.content).get(VERSION_KEY),
        )
        if version is None:
            raise SettingsError(f"{advice} Node {node} has another mod.")
        if text := mismatch(node=version):
            raise SettingsError(f"Node {node} cannot take part. {text}")
    errors = [reply.error for reply in replies if reply.has_error()]
    raised = [one_line(error.reason or "") for error in errors if error.code not in UNREACHABLE]
    if raised and len(errors) == len(replies):
        raise SettingsError(f"{advice} All nodes failed at set-up, such as with: {raised[0]}")


def _size(message: Message) -> int:
    """The bytes and the text in the protocol's record: keys, shares, a plan, a masked vector."""
    size = 0
    for value in () if message.has_error() else protocol.stage_config(message.content).values():
        items = value if isinstance(value, list) else [value]
        size += sum(len(item) for item in items if isinstance(item, bytes | str))
    return size
