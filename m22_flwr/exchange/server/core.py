"""The one owner of each message, from when a strategy makes it until its reply is used.

An adapter calls, for each phase of a round:

    announce   who will be asked, so that the round can be planned
    open       for each message: its instructions, and its first try
    settle     with answers as they come. It sends again where it must, and checks each reply
    close      when no more are awaited
"""

import math
import secrets
import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from m22_flwr.adaptive import Adaptive
from m22_flwr.arrays import Tensors
from m22_flwr.errors import SettingsError
from m22_flwr.exchange.answers import Receipt, with_state
from m22_flwr.exchange.global_model import GlobalModel
from m22_flwr.exchange.instructions import Instructions
from m22_flwr.exchange.server import state
from m22_flwr.exchange.server.accounts import Accounts
from m22_flwr.exchange.server.downlink import Downlink
from m22_flwr.exchange.server.holdings import Delivery
from m22_flwr.exchange.server.replies.checks import Checked, check
from m22_flwr.exchange.server.replies.summing import Sum
from m22_flwr.exchange.server.table import EVALUATE, TRAIN, Answer, Table, Transfer, Try
from m22_flwr.exchange.server.training import TrainingRound
from m22_flwr.exchange.server.tries import Next, Tries
from m22_flwr.feedback import FeedbackSettings
from m22_flwr.planner.planner import Planner
from m22_flwr.planner.uplink import Aggregation, Situation
from m22_flwr.store.lazy import Tensor

#: Sends the last try of each transfer, and gives the answers that come within so many seconds.
Send: TypeAlias = Callable[[Sequence[Transfer], float | None], Sequence[Answer]]
# A sum that cannot be used costs a second decoding. After so many in a row, no more are kept.
_MOST_UNUSED_SUMS = 2


@dataclass(frozen=True)
class Outcome:
    """The last answer of a transfer, and what became of it."""

    answer: Answer
    transfer: Transfer | None
    checked: Checked


class Exchange:
    """Both directions of one run. It may be called from several threads."""

    def __init__(self, planner: Planner, initial: Tensors | None = None) -> None:
        self.planner, self.table = planner, Table()
        self.accounts = Accounts(planner)
        self.downlink = Downlink(planner, initial)
        self._tries = Tries(self.downlink.holdings)
        self._round, self._number = TrainingRound(), 0
        self._places: dict[int, int] = {}
        self._put_by: list[Outcome] = []
        self._unused_sums = 0
        #: Whether a message has been announced, and the last round of a state that was loaded.
        self.has_begun, self.resumed_after = False, 0
        self._offset: int | None = None
        self.lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        """The last round's replies are left out, and so is what they have shown."""
        return vars(self) | {"_round": TrainingRound(), "_put_by": [], "lock": None}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, lock=threading.RLock())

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
            delivery, model = None, transfer.model
            if model.arrays and model is not self._round.model:
                self._learn()
            if model.arrays and transfer.kind == TRAIN and transfer.place == 0:
                setting = self.planner.uplink_setting(transfer.round, transfer.node)
                self.planner.check_promise(setting, model.arrays)
            # A query may hold anything, and what is not the model must arrive as it is.
            is_model = transfer.kind in (TRAIN, EVALUATE) or self.downlink.resembles(model)
            if model.arrays and is_model and self.planner.downlink is not None:
                delivery = self.downlink.first_try(transfer.node, model)
            if model.arrays:
                transfer.instructions = self._instructions(transfer)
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
                self.downlink.advance(model, min(nodes))

    def rehearse(self, transfer: Transfer) -> None:
        """Raise now for settings that cannot work, where `open` would only fail a single node."""
        if transfer.model.arrays:
            setting = self.planner.uplink_setting(transfer.round, transfer.node)
            if transfer.kind == TRAIN:
                self.planner.uplink(setting, transfer.model.arrays, None)
            if self.planner.downlink is not None:
                self.planner.downlink_setting(transfer.round, transfer.node, transfer.model.arrays)

    def withdraw(self, transfer: Transfer) -> None:
        """Take back a message whose last try was never sent."""
        with self.lock:
            self.table.remove(transfer)
            self.accounts.withdraw(transfer)

    def run(self, transfers: Sequence[Transfer], send: Send) -> list[Outcome]:
        """Send these until each is settled or out of time, through a `send` that waits."""
        return self._follow(transfers, [], send, waits=True, inquiries_only=False)

    def inquire(self, transfers: Sequence[Transfer], send: Send) -> None:
        """Send the inquiries alone, for a caller that sends each message's model itself.

        A reply to an earlier message that comes in meanwhile is put by for `settle`.
        """
        self._put_by += self._follow(transfers, [], send, waits=True, inquiries_only=True)

    def settle(self, answers: Sequence[Answer], send: Send, *, waits: bool) -> list[Outcome]:
        """Take these answers. Unless `send` `waits`, those to new tries come in a later call."""
        put_by, self._put_by = self._put_by, []
        return put_by + self._follow([], answers, send, waits=waits, inquiries_only=False)

    def give_up(self, transfers: Sequence[Transfer]) -> list[Outcome]:
        """Stop waiting for inquiries into errors. Each such error then stands as it came."""
        with self.lock:
            return [
                self._finish(each.unexplained, each)
                for each in transfers
                if each.unexplained and each.tries[-1].is_inquiry and each in self.table
            ]

    def close(self, number: int) -> None:
        """List the nodes that have not answered as absent, and log the round."""
        with self.lock:
            self.accounts.close(number, list(self.table))

    def _situate(
        self, number: int, nodes: Collection[int], connected: int, aggregation: Aggregation
    ) -> None:
        self.planner.situation = Situation(
            round=number,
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

    def _note_unanswered(self) -> None:
        for transfer in self.table:
            attempt = transfer.tries[-1]
            if attempt.delivery and not attempt.is_missed:
                self.downlink.holdings.miss(transfer.node, attempt.delivery, may_arrive=True)
            attempt.is_missed = True

    def _follow(
        self,
        due: Sequence[Transfer],
        answers: Sequence[Answer],
        send: Send,
        *,
        waits: bool,
        inquiries_only: bool,
    ) -> list[Outcome]:
        """The only loop that sends a message again."""
        outcomes: list[Outcome] = []
        unanswered: list[Transfer] = []
        while True:
            with self.lock:
                due = [*due, *self._take(answers, outcomes)]
                unanswered = [each for each in unanswered if each not in due]
                outcomes += self.give_up(unanswered)
                # A node that is slow to answer an inquiry gets its model all the same.
                for transfer in unanswered:
                    if transfer in self.table and self._has_time(transfer):
                        self._add_try(transfer, self._serve(transfer))
                        due.append(transfer)
            if inquiries_only:
                due = [transfer for transfer in due if transfer.tries[-1].is_inquiry]
            if not due:
                return outcomes
            unanswered = [each for each in due if waits and each.tries[-1].is_inquiry]
            seconds = self.table.time_left(due)
            if waits and len(unanswered) == len(due):
                seconds = self.table.inquiry_wait(seconds)
            answers, due = send(due, seconds), []

    def _take(self, answers: Sequence[Answer], outcomes: list[Outcome]) -> list[Transfer]:
        """Add to `outcomes` the answers that end a transfer, and return those with a new try."""
        again = []
        for answer, match in zip(answers, self.table.match(answers), strict=True):
            transfer, attempt = match or (None, None)
            if transfer is None and answer.refusal is not None and not answer.size:
                continue
            if transfer is not None:
                answer.kind = transfer.kind
                if attempt is not transfer.tries[-1]:  # Another try has overtaken it.
                    self.accounts.spend(transfer, answer)
                    continue
                step = self._tries.after(transfer, answer)
                if step is not Next.END and self._has_time(transfer):
                    self.accounts.spend(transfer, answer)
                    self._add_try(transfer, self._delivery(transfer, step))
                    again.append(transfer)
                    continue
                if step is not Next.END and answer.error is None:
                    answer.error = "the node could not read its model, and no time was left"
                if transfer.unexplained:
                    self.accounts.spend(transfer, answer)
                    answer = transfer.unexplained
            outcomes.append(self._finish(answer, transfer))
        return again

    def _finish(self, answer: Answer, transfer: Transfer | None) -> Outcome:
        if transfer is not None:
            self.table.remove(transfer)
        checked = check(self._number, answer, transfer, self._round.sinks_for(transfer))
        if Receipt.HAS_BASE in (answer.receipt or Receipt(0)):
            self.accounts.note_base()
        checked = self.accounts.finish(self._number, answer, transfer, checked)
        return Outcome(answer, transfer, checked)

    def _has_time(self, transfer: Transfer) -> bool:
        return self.table.time_left([transfer]) != 0

    def _delivery(self, transfer: Transfer, step: Next) -> Delivery | None:
        if step is Next.PLAIN:
            return None
        return self.downlink.inquiry() if step is Next.INQUIRY else self._serve(transfer)

    def _serve(self, transfer: Transfer) -> Delivery | None:
        return self.downlink.serve(transfer.node, transfer.model)

    def _add_try(self, transfer: Transfer, delivery: Delivery | None) -> None:
        size = len(delivery.blob) if delivery else transfer.model.plain_bytes
        transfer.tries.append(Try(delivery=delivery, size=size + transfer.other_bytes))
        self.accounts.send(transfer)

    def _instructions(self, transfer: Transfer) -> Instructions:
        planner, model, number = self.planner, transfer.model, transfer.round
        setting = planner.uplink_setting(number, transfer.node)
        if transfer.kind == TRAIN:
            down = planner.downlink and planner.downlink_setting(
                number, transfer.node, model.arrays
            )
            history = self.downlink.history if isinstance(down, Adaptive) else None
            plan = self._round.plan(planner, setting, model, history)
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
