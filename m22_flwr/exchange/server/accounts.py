"""Writes the ledger, as tries leave and answers arrive, and logs each round."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.exchange.answers import memory_state
from m22_flwr.exchange.server.replies.checks import Checked, absent_entry
from m22_flwr.exchange.server.table import TRAIN, Answer, Transfer
from m22_flwr.exchange.server.watch import Watch
from m22_flwr.feedback import MemoryState
from m22_flwr.ledger import Ledger, LedgerEntry
from m22_flwr.log import logger, one_line
from m22_flwr.planner.planner import Planner

_MEMORY_NOTES: dict[int, str] = {
    MemoryState.EMPTY: "memory lost, as after a restart",
    MemoryState.EXPIRED: "memory dropped as too old",
    MemoryState.RESHAPED: "memory dropped, as the model's shape changed",
}


class Accounts:
    """The ledger's totals are right at every moment. A training gets its entry when it ends."""

    def __init__(self, planner: Planner) -> None:
        self.ledger = Ledger()
        self.watch = Watch(planner, self.ledger)
        self._served: set[int] = set()
        self._asked: set[int] = set()
        self._messages = self._returns = self._values = 0
        self._shares: dict[int, float] = {}
        self._last_seen: dict[int, tuple[int, int]] = {}
        self._last_rows: dict[int, int] = {}
        self._unlogged: list[LedgerEntry] = []
        #: What each node was sent since the last line. A change often goes down with evaluation.
        self._unlogged_down: Counter[int] = Counter()

    def audience(self, number: int, nodes: Collection[int], connected: int) -> tuple[float, float]:
        """The share of the fleet that hears a round, and of messages that go to known nodes."""
        self._messages += len(nodes)
        self._returns += len(self._asked.intersection(nodes))
        self._asked.update(nodes)
        share = max(self._shares.get(number, 0), len(nodes) / max(connected, len(nodes), 1))
        self._shares = {number - 1: self._shares.get(number - 1, 0), number: share}
        return max(self._shares.values()), self._returns / max(self._messages, 1)

    def open(self, transfer: Transfer) -> None:
        totals, arrays = self.ledger._totals, transfer.model.arrays
        totals.plain_down += transfer.model.plain_bytes + transfer.other_bytes
        totals.messages += 1
        if transfer.kind == TRAIN and transfer.place == 0:
            floats = {name: t for name, t in arrays.items() if is_float(t.dtype)}
            self._values = float_count(floats)
            totals.float_share = raw_bytes(floats) / max(
                raw_bytes(arrays) + transfer.other_bytes, 1
            )

    def send(self, transfer: Transfer) -> None:
        self._bill(transfer, transfer.tries[-1].size)

    def withdraw(self, transfer: Transfer) -> None:
        self.ledger._totals.plain_down -= transfer.model.plain_bytes + transfer.other_bytes
        self.ledger._totals.messages -= 1
        self._bill(transfer, -transfer.tries[-1].size)

    def arrive(self, answer: Answer) -> None:
        self.ledger._totals.up += answer.size

    def count_plain(self, *, up: int = 0, down: int = 0) -> None:
        """Count bytes that travelled as they are, outside any transfer."""
        totals = self.ledger._totals
        totals.up, totals.plain_up = totals.up + up, totals.plain_up + up
        totals.down, totals.plain_down = totals.down + down, totals.plain_down + down

    def finish(
        self, number: int, answer: Answer, transfer: Transfer | None, checked: Checked
    ) -> Checked:
        """Book the last answer of a transfer, and return `checked` as the ledger has it."""
        entry = checked.entry
        if transfer and answer.receipt is not None:
            self._served.add(transfer.node)
        if answer.kind != TRAIN:
            self.ledger._totals.plain_up += entry.uncompressed_bytes
            return checked
        notes = self._notes(number, entry, answer) if checked.restored else [entry.detail]
        checked = replace(checked, entry=replace(entry, detail=one_line("; ".join(notes))))
        self.watch.reply(checked, is_late=bool(transfer and transfer.row is not None))
        self._list(checked.entry, transfer)
        return checked

    def close(self, number: int, waiting: Sequence[Transfer]) -> None:
        """List the trainings that have no entry yet as absent, and log what is new."""
        for transfer in waiting:
            if transfer.kind == TRAIN and transfer.row is None:
                self._list(absent_entry(transfer), transfer)
        entries, self._unlogged = self._unlogged, []
        if entries:
            down, self._unlogged_down = self._unlogged_down, Counter()
            rates = _rates(entries, down.total() / max(len(down), 1), self._values)
            logger.info("M22: round %d: %s", entries[-1].round, rates)
            self.watch.round(entries)

    def leave_out(self, node: int, detail: str) -> str:
        """Mark a node's last reply as one that cannot be mixed with the others, and say why."""
        if node not in self._last_rows:
            return detail
        entry = self.ledger[self._last_rows[node]]
        cause = (
            entry.detail if entry.status == "reshaped" else "it has other tensors than were sent"
        )
        entry = replace(entry, status="mismatched", detail=f"{cause}, and {detail}")
        self.ledger._put(self._last_rows[node], entry)
        self.watch.entry(entry)
        return entry.detail

    def _bill(self, transfer: Transfer, size: int) -> None:
        totals, attempt = self.ledger._totals, transfer.tries[-1]
        totals.down += size
        self._unlogged_down[transfer.node] += size
        if attempt.way == "plain":
            totals.parts["plain"] += size
        elif transfer.node not in self._served and attempt.way != "base":
            totals.parts["first"] += size
        else:
            totals.parts["whole" if attempt.way == "whole" else "changes"] += size

    def _list(self, entry: LedgerEntry, transfer: Transfer | None) -> None:
        row = len(self.ledger) if transfer is None or transfer.row is None else transfer.row
        self.ledger._put(row, entry)
        self._last_rows[entry.node] = row
        self._unlogged.append(entry)
        if transfer is not None:
            transfer.row = row
        self.watch.entry(entry)

    def _notes(self, number: int, entry: LedgerEntry, answer: Answer) -> list[str]:
        """What has happened to a node since its last good payload."""
        state = memory_state(answer.tag or 0)
        last_round, last_state = self._last_seen.get(entry.node, (entry.round, MemoryState.OFF))
        self._last_seen[entry.node] = entry.round, state
        notes = [entry.detail] if entry.detail else []
        if number > entry.round:
            notes.append(f"arrived in round {number}")
        if entry.round > last_round + 1:
            notes.append(f"first payload since round {last_round}")
        had_none = state == MemoryState.EMPTY and last_state == MemoryState.OFF
        if state in _MEMORY_NOTES and not had_none:
            notes.append(_MEMORY_NOTES[state])
        return notes


def _rates(entries: Sequence[LedgerEntry], down: float, values: int) -> str:
    """Such as "0.10 bits a value up (310× smaller), 0.13 down", for `down` bytes to a node."""
    used = [entry for entry in entries if entry.used]
    up = sum(entry.payload_bytes for entry in used)
    if not (up and values):
        return f"{len(used)} of {len(entries)} replies used"
    ratio = sum(entry.uncompressed_bytes for entry in used) / up
    text = f"{8 * up / values / len(used):.2f} bits a value up ({ratio:.0f}× smaller), "
    text += f"{8 * down / values:.2f} down"
    return (
        text if len(used) == len(entries) else f"{text}; {len(used)} of {len(entries)} replies used"
    )
