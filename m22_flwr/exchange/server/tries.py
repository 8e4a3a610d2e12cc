"""What follows an answer: the end of its transfer, or which try comes next.

the node says                   what follows
nothing: the SuperLink does     the end: the node is gone, or its message has expired
its round is over               if there is time for a try, its clock is wrong: one with no end
it has another protocol         the end: the error names both versions
it lacks a version or a base    a blob that builds on what it has; in the end, plain arrays
an error, and it has M22        the end: the error is the app's own
an error, and it is unknown     an inquiry, which runs no app. If that is answered, the error
                                was the app's own. If not, plain arrays
a reply with no sign of M22     plain arrays, as it was made without the model
"""

import logging
from dataclasses import replace
from enum import Enum, auto

from m22_flwr.exchange.answers import Receipt, Refusal
from m22_flwr.exchange.server.holdings import Delivery, Holdings, Reads
from m22_flwr.exchange.server.table import Answer, Table, Transfer
from m22_flwr.log import Once
from m22_flwr.protocol import mismatch

# After so many tries, the model goes as plain arrays.
_MOST_BLOBS = 3
# A node that has twice needed plain arrays gets them for the rest of the run.
_STRIKES = 2


class Next(Enum):
    END = auto()
    BLOB = auto()
    INQUIRY = auto()
    PLAIN = auto()


class Tries:
    """Tells `holdings` what each answer shows of its node."""

    def __init__(self, holdings: Holdings) -> None:
        self._holdings, self._once = holdings, Once()

    def after(self, transfer: Transfer, answer: Answer) -> Next:
        delivery, node = transfer.tries[-1].delivery, transfer.node
        if answer.is_final:
            if delivery:
                self._holdings.miss(node, delivery, may_arrive=False)
            is_first_inquiry = len(transfer.tries) == 1 and transfer.tries[0].is_inquiry
            return Next.BLOB if is_first_inquiry else Next.END
        if delivery is None:
            self._after_plain(transfer, answer)
            return Next.END
        if answer.receipt is not None:
            self._holdings.confirm(node, delivery, answer.receipt)
            return Next.END
        if answer.refusal and (text := mismatch(node=answer.refusal.protocol)):
            answer.error, transfer.unexplained = text, None
            return Next.END
        if answer.refusal and answer.refusal.is_late:
            return self._after_lateness(transfer, delivery, answer.refusal)
        if answer.refusal is not None:
            self._holdings.refuse(node, delivery, answer.refusal)
            if transfer.unexplained:
                return Next.END
            cannot_decode = delivery.way == "whole" and answer.refusal.blob is not None
            is_hopeless = cannot_decode or len(transfer.tries) >= _MOST_BLOBS
            return Next.PLAIN if is_hopeless else Next.BLOB
        holding = self._holdings[node]
        if answer.error is None:
            if delivery.way == "inquiry" or (not answer.payload and holding.reads is Reads.UNKNOWN):
                return Next.PLAIN
            self._holdings.confirm(node, delivery, None)
            return Next.END
        if delivery.way == "inquiry":
            return Next.PLAIN
        if holding.reads is not Reads.UNKNOWN:
            return Next.END
        transfer.unexplained = answer
        return Next.INQUIRY

    def _after_lateness(self, transfer: Transfer, delivery: Delivery, refusal: Refusal) -> Next:
        is_kept = refusal.held == delivery.name
        self._holdings.confirm(transfer.node, delivery, Receipt(is_kept) if is_kept else None)
        instructions = transfer.instructions
        if not (instructions and instructions.end and Table.time_left([transfer])):
            return Next.END
        self._holdings[transfer.node].has_wrong_clock = True
        transfer.instructions = replace(instructions, end=None)
        text = (
            "M22: the clock of node %d is ahead of the server's, so it may train after a timeout."
        )
        self._once.log("clock", logging.WARNING, text, transfer.node)
        return Next.BLOB

    def _after_plain(self, transfer: Transfer, answer: Answer) -> None:
        transfer.unexplained = None
        if answer.error is not None or not transfer.model.arrays:
            return
        holding = self._holdings[transfer.node]
        if len(transfer.tries) > 1 and holding.reads in (Reads.UNKNOWN, Reads.ARRAYS):
            holding.reads, holding.strikes = Reads.ARRAYS, holding.strikes + 1
            text = "M22: node %d cannot read a compressed model, and gets plain arrays."
            self._once.log("plain", logging.INFO, text, transfer.node)
        # A node that writes a payload has M22, and may have failed by chance.
        has_m22 = answer.payload is not None
        if has_m22 and holding.reads is Reads.ARRAYS and holding.strikes < _STRIKES:
            holding.reads = Reads.UNKNOWN
