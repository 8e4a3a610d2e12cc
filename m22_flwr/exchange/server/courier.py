"""The sending loop: it follows each transfer through its tries, until an answer ends it."""

import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, TypeAlias

from m22_flwr.exchange.server.accounts import Accounts
from m22_flwr.exchange.server.downlink import Downlink
from m22_flwr.exchange.server.holdings import Delivery
from m22_flwr.exchange.server.replies.checks import Checked, check
from m22_flwr.exchange.server.table import Answer, Table, Transfer, Try
from m22_flwr.exchange.server.training import TrainingRound
from m22_flwr.exchange.server.tries import Next, Tries

#: Sends the last try of each transfer, and gives the answers that come within so many seconds.
Send: TypeAlias = Callable[[Sequence[Transfer], float | None], Sequence[Answer]]


@dataclass(frozen=True)
class Outcome:
    """The last answer of a transfer, and what became of it."""

    answer: Answer
    transfer: Transfer | None
    checked: Checked


class Courier:
    """It may be called from several threads. `Exchange` adds the rounds and their plans."""

    def __init__(self, accounts: Accounts, downlink: Downlink) -> None:
        self.accounts, self.downlink, self.table = accounts, downlink, Table()
        self.lock = threading.RLock()
        self._tries = Tries(downlink.holdings)
        #: The last round of training, which takes the replies, and the number of this round.
        self._round, self._number = TrainingRound(), 0
        self._put_by: list[Outcome] = []

    def __getstate__(self) -> dict[str, Any]:
        """The last round's replies are left out, and so is what they have shown."""
        return vars(self) | {"_round": TrainingRound(), "_put_by": [], "lock": None}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, lock=threading.RLock())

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
        with transfer.coding if transfer else nullcontext():
            checked = check(self._number, answer, transfer, self._round.sinks_for(transfer))
        if answer.receipt and answer.receipt.has_base:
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
        with transfer.coding:
            return self.downlink.serve(transfer.node, transfer.model)

    def _add_try(self, transfer: Transfer, delivery: Delivery | None) -> None:
        size = len(delivery.blob) if delivery else transfer.model.plain_bytes
        transfer.tries.append(Try(delivery=delivery, size=size + transfer.other_bytes))
        self.accounts.send(transfer)
