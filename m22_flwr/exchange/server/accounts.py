"""Writes the ledger, as tries leave and answers arrive, and logs each round."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.codecs.tensors.adapters import are_adapters
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.codecs.tensors.roles import looks_trained
from m22_flwr.exchange.answers import memory_state
from m22_flwr.exchange.server.replies.checks import Checked, absent_entry
from m22_flwr.exchange.server.table import EVALUATE, TRAIN, Answer, Transfer
from m22_flwr.exchange.server.watch import Watch
from m22_flwr.feedback import MemoryState
from m22_flwr.ledger import Ledger, LedgerEntry, Totals
from m22_flwr.log import logger, one_line
from m22_flwr.planner.planner import Planner
from m22_flwr.text import format_bytes

_MEMORY_NOTES: dict[int, str] = {
    MemoryState.EMPTY: "residual lost, as after a restart",
    MemoryState.EXPIRED: "residual dropped as too old",
    MemoryState.RESHAPED: "residual dropped, as the model's shape changed",
}


class Accounts:
    """The ledger's totals are right at every moment. A training is listed when it ends."""

    def __init__(self, planner: Planner) -> None:
        self.ledger = Ledger()
        self.watch = Watch(planner, self.ledger)
        self._values = 0
        self._shares: dict[int, float] = {}
        self._last_seen: dict[int, tuple[int, int]] = {}
        self._last_rows: dict[int, int] = {}
        self._unlogged: list[LedgerEntry] = []
        #: The totals at the last line of the log, and the nodes that were sent something since.
        self._logged, self._unlogged_nodes = Totals(), set[int]()
        self._has_a_base = False

    def restore(self, ledger: dict[str, Any]) -> None:
        self.ledger._restore(ledger)
        self._logged = self.ledger._totals

    def participation(self, number: int, nodes: Collection[int], connected: int) -> float:
        """The largest share of the fleet that a phase of this round or the last has reached."""
        share = max(self._shares.get(number, 0), max(len(nodes), 1) / max(connected, len(nodes), 1))
        self._shares = {number - 1: self._shares.get(number - 1, 0), number: share}
        return max(self._shares.values())

    def open(self, transfer: Transfer) -> None:
        arrays = transfer.model.arrays
        hints = self.ledger._hints
        if transfer.kind in (TRAIN, EVALUATE) and transfer.place == 0:
            hints.tensors = len(arrays) or hints.tensors
        if transfer.kind == TRAIN and transfer.place == 0:
            floats = {name: t for name, t in arrays.items() if is_float(t.dtype)}
            if not self.ledger and not self._has_a_base:
                hints.possible_base = _possible_base(floats)
            self._values = float_count(floats)
            hints.float_share = raw_bytes(floats) / max(raw_bytes(arrays) + transfer.other_bytes, 1)
        transfer.row = self.ledger._add(absent_entry(transfer))

    def send(self, transfer: Transfer) -> None:
        """Its last try is about to leave."""
        self._unlogged_nodes.add(transfer.node)
        self.ledger._put(transfer.row, absent_entry(transfer))

    def withdraw(self, transfer: Transfer) -> None:
        """Its last try never left. Any before it were inquiries."""
        entry = absent_entry(replace(transfer, tries=transfer.tries[:-1]))
        entry = replace(entry, kind="inquiry", status="ok", detail="", rate=None)
        entry = replace(entry, uncompressed_downlink_bytes=0)
        self.ledger._put(transfer.row, entry if len(transfer.tries) > 1 else None)

    def spend(self, transfer: Transfer, answer: Answer) -> None:
        """This answer is not the transfer's last."""
        transfer.spent_bytes += answer.size
        self.ledger._put(transfer.row, absent_entry(transfer))

    def note_base(self) -> None:
        self._has_a_base, self.ledger._hints.possible_base = True, None

    def count_plain(self, number: int, node: int, kind: str, *, up: int, down: int = 0) -> None:
        """List a message whose bytes travelled as they are, outside any transfer."""
        entry = LedgerEntry(number, node, "plain", kind=kind, uncompressed_bytes=up)
        entry = replace(entry, payload_bytes=up, other_bytes=up)
        self.ledger._add(replace(entry, downlink_bytes=down, uncompressed_downlink_bytes=down))

    def finish(
        self, number: int, answer: Answer, transfer: Transfer | None, checked: Checked
    ) -> Checked:
        """Book the last answer of a transfer, and return `checked` as the ledger has it."""
        entry = checked.entry
        is_noted = answer.kind == TRAIN and checked.restored
        notes = self._notes(number, entry, answer) if is_noted else [entry.detail]
        spent = float(f"{8 * entry.payload_bytes / self._values:.3g}") if self._values else None
        entry = replace(entry, detail=one_line("; ".join(notes)), spent_rate=spent)
        checked = replace(checked, entry=(entry := _timed(entry, answer, transfer)))
        row = transfer.row if transfer else self.ledger._add(entry)
        self.ledger._put(row, entry)
        if answer.kind == TRAIN:
            self.watch.reply(checked, is_late=bool(transfer and transfer.is_listed))
            self._list(row, transfer)
        return checked

    def close(self, number: int, waiting: Sequence[Transfer]) -> None:
        """List the trainings that have not ended as absent, and log what is new."""
        for transfer in waiting:
            if transfer.kind == TRAIN and not transfer.is_listed:
                self._list(transfer.row, transfer)
        entries, self._unlogged = self._unlogged, []
        if entries:
            new = self.ledger._totals._plus(self._logged, -1)
            line = _round_line(entries, new, len(self._unlogged_nodes), self._values)
            logger.info("M22: round %d: %s.%s", entries[-1].round, line, _time_line(entries))
            self._logged, self._unlogged_nodes = self.ledger._totals, set()
            self.watch.round(entries)

    def metrics(self, number: int, kind: str) -> dict[str, int]:
        """The bytes of a round's evaluation, or of all its other messages, for Flower's metrics."""
        totals = self.ledger._phases[number, kind == EVALUATE]
        return {"m22-up-bytes": totals.payload_bytes, "m22-down-bytes": totals.downlink_bytes}

    def leave_out(self, node: int, detail: str) -> str:
        """Mark a node's last reply as one that cannot be mixed with the others, and say why."""
        if node not in self._last_rows:
            return detail
        entry = self.ledger._at(self._last_rows[node])
        cause = (
            entry.detail if entry.status == "reshaped" else "it has other tensors than were sent"
        )
        entry = replace(entry, status="mismatched", detail=f"{cause}, and {detail}")
        self.ledger._put(self._last_rows[node], entry)
        self.watch.entry(entry)
        return entry.detail

    def discard(self, first: int, detail: str) -> None:
        """List the trainings from this place on as failed, since their sum is not used."""
        for row in self.ledger._trainings[first:]:
            if (entry := self.ledger._at(row)).used:
                entry = replace(entry, status="failed", detail=detail, uncompressed_bytes=0)
                self.ledger._put(row, entry)

    def _list(self, row: int, transfer: Transfer | None) -> None:
        if not (transfer and transfer.is_listed):
            self.ledger._trainings.append(row)
        if transfer is not None:
            transfer.is_listed = True
        entry = self.ledger._at(row)
        self._last_rows[entry.node] = row
        self._unlogged.append(entry)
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


def _possible_base(floats: Tensors) -> str | None:
    if looks_trained(floats):
        return "pretrained"
    return "adapters" if are_adapters(floats) else None


def _timed(entry: LedgerEntry, answer: Answer, transfer: Transfer | None) -> LedgerEntry:
    entry = replace(entry, node_seconds=answer.receipt.seconds if answer.receipt else None)
    if transfer is None:
        return entry
    coding, waiting = transfer.coding.seconds, answer.arrived - transfer.opened
    return replace(entry, server_seconds=round(coding, 3), reply_seconds=round(waiting, 3))


def _time_line(entries: Sequence[LedgerEntry]) -> str:
    last = max(entries, key=lambda entry: entry.reply_seconds or 0)
    if last.reply_seconds is None or last.node_seconds is None:
        return ""
    here = sum(entry.server_seconds or 0 for entry in entries)
    coding = f"Coding took {last.node_seconds:.2f} s on its node, and {here:.2f} s on the server."
    return f" The slowest reply took {last.reply_seconds:.1f} s. {coding}"


def _round_line(entries: Sequence[LedgerEntry], new: Totals, receivers: int, values: int) -> str:
    """Such as "1.2 MB up (310× smaller, 0.10 bits a value), 1.6 MB down (240×, 0.13 bits)".

    It has all bytes since the last line, as a change often goes down with evaluation.
    """
    used = [entry for entry in entries if entry.used]
    count = f"{len(used)} of {len(entries)} replies used"
    if not (used and values and new.payload_bytes and new.downlink_bytes > 0):
        return count
    rate = 8 * sum(entry.payload_bytes for entry in used) / values / len(used)
    ratio = new.uncompressed_bytes / new.payload_bytes
    text = f"{format_bytes(new.payload_bytes)} up ({ratio:.1f}× smaller, {rate:.2f} bits a value)"
    rate = 8 * new.downlink_bytes / values / max(receivers, 1)
    ratio = new.uncompressed_downlink_bytes / new.downlink_bytes
    text += f", {format_bytes(new.downlink_bytes)} down ({ratio:.1f}×, {rate:.2f} bits)"
    return text if len(used) == len(entries) else f"{text}; {count}"
