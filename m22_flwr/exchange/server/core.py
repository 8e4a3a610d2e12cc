"""The one owner of each message, from when a strategy makes it until its reply is used.

An adapter calls, for each phase of a round:

    announce   who will be asked, so that the round can be planned
    open       for each message: its instructions, and its first try
    settle     with answers as they come. It sends again where it must, and checks each reply
    close      when no more are awaited
"""

import math
import secrets
import time
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from m22_flwr.arrays import Tensors
from m22_flwr.errors import SettingsError
from m22_flwr.exchange.answers import with_state
from m22_flwr.exchange.global_model import GlobalModel
from m22_flwr.exchange.instructions import Instructions
from m22_flwr.exchange.server import state
from m22_flwr.exchange.server.accounts import Accounts
from m22_flwr.exchange.server.courier import Courier
from m22_flwr.exchange.server.downlink import Downlink
from m22_flwr.exchange.server.holdings import Delivery
from m22_flwr.exchange.server.replies.summing import Sum
from m22_flwr.exchange.server.table import EVALUATE, TRAIN, Transfer
from m22_flwr.exchange.server.training import TrainingRound
from m22_flwr.feedback import FeedbackSettings
from m22_flwr.planner.planner import Planner
from m22_flwr.planner.uplink import Aggregation, Situation
from m22_flwr.store.lazy import Tensor

# A sum that cannot be used costs a second decoding. After so many in a row, no more are kept.
_MOST_UNUSED_SUMS = 2


class Exchange(Courier):
    """Both directions of one run."""

    def __init__(self, planner: Planner, initial: Tensors | None = None) -> None:
        super().__init__(Accounts(planner), Downlink(planner, initial))
        self.planner = planner
        self._places: dict[int, int] = {}
        self._unused_sums = 0
        #: Whether a message has been announced, and the last round of a state that was loaded.
        self.has_begun, self.resumed_after = False, 0
        self._offset: int | None = None

    def state(self, *, copies: bool) -> dict[str, Any]:
        """What a later server needs to go on, as plain values and arrays."""
        with self.lock:
            self._learn()
            downlink = self.downlink if copies else None
            return state.saved(self._number, self.accounts.ledger, self.planner.price, downlink)

    def restore(self, version: int, tree: dict[str, Any]) -> None:
        """The inverse of `state`, for an exchange that is new."""
        if self.has_begun or self.accounts.ledger.messages:
            raise SettingsError(
                "load_state_dict() must come before the first round, and only once. Make a new "
                "strategy or grid, and load into that."
            )
        tree = state.upgraded(version, tree)
        self._number = self.resumed_after = tree["round"]
        self.accounts.restore(tree["ledger"])
        self.planner.price = state.restored_price(tree["price"])
        if tree["downlink"] is not None:
            state.restore_downlink(self.downlink, tree["downlink"])

    def count_on(self) -> None:
        """Flower is about to count its rounds from 1 again."""
        self.resumed_after, self._offset = self._number, None

    def numbered(self, flowers_round: int) -> int:
        """The round's number in the whole training. Flower counts from 1 again after a restart."""
        if self._offset is None:
            self._offset = max(self.resumed_after + 1 - max(flowers_round, 1), 0)
        return flowers_round + self._offset

    def count_plain(self, node: int, kind: str, *, up: int) -> None:
        """List a reply that travelled as it is, outside any transfer."""
        with self.lock:
            self.accounts.count_plain(self._number, node, kind, up=up)

    @property
    def total(self) -> Sum | None:
        """The sum of this round's replies so far, if one is kept."""
        return self._round.sinks.total

    def mean(self, weights: Mapping[object, float]) -> dict[str, Tensor] | None:
        """The weighted mean of these replies, if the round's sum has just them."""
        if self.total is None or not self.total.members:
            return None
        if not self.total.is_of(weights):
            self._unused_sums += 1
            return None
        self._unused_sums = 0
        return self.total.mean()

    def announce(
        self,
        number: int,
        kind: str,
        nodes: Collection[int],
        *,
        connected: int,
        aggregation: Aggregation = Aggregation.UNKNOWN,
        sums: bool = False,
    ) -> None:
        """These nodes are about to be sent a model. `sums` asks for their replies' `total`."""
        with self.lock:
            self._number, self.has_begun = number, True
            if kind == TRAIN and self._round.is_ended_by(number, nodes):
                self._begin_round(number, connected, sums=sums)
            self._note_unanswered()
            self.table.expire(number)
            self.downlink.begin_phase(evaluates=kind != TRAIN)
            self._places = self._round.places if kind == TRAIN else {}
            for node in nodes:
                self._places.setdefault(node, len(self._places))
            self._situate(number, nodes, connected, aggregation)

    def open(self, transfer: Transfer, timeout: float | None) -> None:
        """Put a message into the table, with its instructions and its first try."""
        with self.lock:
            transfer.deadline = self.table.deadline(timeout)
            transfer.place = self._places.setdefault(transfer.node, len(self._places))
            with transfer.coding:
                delivery = self._prepare(transfer) if transfer.model.arrays else None
            self.table.add(transfer)
            self.accounts.open(transfer)
            self._add_try(transfer, delivery)

    def publish(
        self,
        model: GlobalModel,
        number: int,
        nodes: Collection[int],
        connected: int,
        aggregation: Aggregation,
    ) -> None:
        """Follow the server to a model before it is sent, for a caller that needs its sketches."""
        with self.lock:
            self._situate(number, nodes, connected, aggregation)
            if self.planner.downlink is not None:
                self.downlink.advance(model)

    def rehearse(self, transfer: Transfer) -> None:
        """Raise now for settings that cannot work, where `open` would only fail a single node."""
        if transfer.model.arrays:
            setting = self.planner.uplink_setting(transfer.round, transfer.node)
            if transfer.kind == TRAIN:
                self.planner.uplink(setting, transfer.model.arrays, None)
            if self.planner.downlink is not None:
                self.planner.downlink_setting(transfer.round, transfer.node, transfer.model.arrays)

    def close(self, number: int) -> None:
        """List the nodes that have not answered as absent, and log the round."""
        with self.lock:
            self.accounts.close(number, list(self.table))

    def _situate(
        self, number: int, nodes: Collection[int], connected: int, aggregation: Aggregation
    ) -> None:
        last = self.planner.situation.leader
        candidates = [last, *nodes] if last in self._places else [*nodes]
        self.planner.situation = Situation(
            round=number,
            leader=self.planner.leader(number, candidates) if candidates else last,
            aggregation=aggregation,
            nodes=max(len(self._places), 1),
            participation=self.accounts.participation(number, nodes, connected),
        )

    def _begin_round(self, number: int, connected: int, *, sums: bool) -> None:
        """The planner learns from the last round, and its ledger entries are closed."""
        self._learn()
        self.accounts.close(number, [each for each in self.table if each.round != number])
        self._round = TrainingRound(
            number=number,
            connected=connected,
            sums=sums and self._unused_sums < _MOST_UNUSED_SUMS,
            errors=self.total.errors if self.total else {},
        )

    def _learn(self) -> None:
        """Give the planner what this round's replies have shown, once."""
        sinks = self._round.sinks
        if sinks.gauge and (reading := sinks.gauge.reading()):
            self.planner.learn(reading)
            self._round.sinks = replace(sinks, gauge=None)

    def _prepare(self, transfer: Transfer) -> Delivery | None:
        """Give it its instructions, and return its first blob, if it gets one."""
        delivery, model = None, transfer.model
        if model is not self._round.model:
            self._learn()
        if transfer.kind == TRAIN and transfer.place == 0:
            self.planner.check_promise(model.arrays)
        # A query may hold anything, and what is not the model must arrive as it is.
        is_model = transfer.kind in (TRAIN, EVALUATE) or self.downlink.resembles(model)
        if is_model and self.planner.downlink is not None:
            delivery = self.downlink.first_try(transfer.node, model)
        transfer.instructions = self._instructions(transfer)
        return delivery

    def _instructions(self, transfer: Transfer) -> Instructions:
        planner, model, number = self.planner, transfer.model, transfer.round
        setting = planner.uplink_setting(number, transfer.node)
        if transfer.kind == TRAIN:
            plan = self._round.plan(planner, transfer, self.downlink.history)
            sampled, connected = len(self._round.places), self._round.connected
            feedback = planner.feedback(setting).for_fleet(sampled=sampled, connected=connected)
        else:
            plan, feedback = planner.other_reply(setting), FeedbackSettings(0.0)
        return Instructions(
            round=number,
            tag=with_state(secrets.randbits(32), 0),
            codec=plan.codec._seeded(number, transfer.place + 1, model.seed),
            feedback=feedback,
            policy=plan.policy,
            noise=plan.noise,
            end=self._end_of(transfer),
        )

    def _end_of(self, transfer: Transfer) -> int | None:
        left = self.table.time_left([transfer])
        if left is None or self.downlink.holdings[transfer.node].has_wrong_clock:
            return None
        return math.ceil(time.time() + left) if transfer.expires else None
