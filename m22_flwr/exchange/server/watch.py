"""Warnings, so that a federation never breaks or wastes its link in silence."""

import logging
from collections import Counter
from collections.abc import Sequence

from m22_flwr.adaptive import Adaptive
from m22_flwr.arrays import Tensors
from m22_flwr.codecs import Codec, Uncompressed
from m22_flwr.codecs.base import CODECS
from m22_flwr.codecs.tensors.extremes import first_diverged
from m22_flwr.codecs.tensors.rules import RECORD_SEPARATOR, shown
from m22_flwr.exchange.server.replies.checks import Checked
from m22_flwr.ledger import Ledger, LedgerEntry
from m22_flwr.log import Once, logger
from m22_flwr.planner.planner import Planner

# Each is an error's energy over the tensor's own. For the whole model in a round that may be the
# last, and for one tensor in each of several rounds:
_LASTING_ERROR = 0.25
# For a tensor that no later round repairs:
_REPLACED_ERROR = 0.01
# A pattern counts once it has held for so many rounds.
_ROUNDS = 3
_MOST_TENSORS = 5
_LEAST_SAVING = 2


class Watch:
    """Sees each reply, each entry and each round."""

    def __init__(self, planner: Planner, ledger: Ledger) -> None:
        self._planner, self._ledger, self._once = planner, ledger, Once()
        self._reports: list[Checked] = []
        self._streaks: Counter[str] = Counter()
        self._tensors: set[str] = set()
        self._non_finite: set[str] = set()
        self._reshaped: dict[int, LedgerEntry] = {}
        self._rounds: set[int] = set()
        self._is_piecemeal = self._was_lossy = self._was_failing = False

    def reply(self, checked: Checked, *, is_late: bool) -> None:
        self._is_piecemeal |= is_late
        self._non_finite |= checked.non_finite
        if checked.report is not None:
            self._reports.append(Checked(checked.entry, None, checked.report, checked.worst))

    def entry(self, entry: LedgerEntry) -> None:
        if entry.status in ("reshaped", "mismatched"):
            self._reshaped[entry.node] = entry
        # Where replies are known to come late, or one at a time, silence is no news.
        if not entry.used and not (entry.status == "absent" and self._is_piecemeal):
            text = "M22: round %d goes without node %d (%s): %s"
            logger.warning(text, entry.round, entry.node, entry.status, entry.detail)

    def round(self, entries: Sequence[LedgerEntry]) -> None:
        self._check_errors()
        self._check_failures(entries)
        self._rounds.add(entries[-1].round)
        if len(self._rounds) >= _ROUNDS:
            self._check_saving()
        # Only the Message API's `start` has an end that M22 sees.
        if self._planner.last_round is None or self._planner.is_secure:
            logger.info("M22: so far, %s", self._ledger.summary())

    def layouts(self) -> None:
        """Call this once it is known which replies the strategy takes."""
        entries, self._reshaped = self._reshaped, {}
        for entry in entries.values():
            if entry.status == "reshaped":
                text = (
                    "M22: node %d replied in another layout than it was sent (%s). Such tensors "
                    "travel uncompressed, and the ledger lists their replies as 'reshaped'."
                )
                self._once.log("layout", logging.WARNING, text, entry.node, entry.detail)

    def end(self) -> None:
        logger.info("M22: in all, %s", self._ledger.summary())
        self._check_saving()

    def may_adopt(self, number: int, aggregate: Tensors, previous: Tensors) -> bool:
        """Whether a new global model may replace the old: finite replies can still sum to NaN."""
        checked = {name: t for name, t in aggregate.items() if name not in self._non_finite}
        if (name := first_diverged(checked, previous)) is not None:
            logger.warning(
                "M22: the strategy's result for round %d holds NaN or infinity in tensor %r. Check "
                "the weights and metrics that the nodes report. The model stays as it was.",
                number,
                name,
            )
        return name is None

    def _check_saving(self) -> None:
        """A user who names a rate or "exact" gets that. One who leaves it to M22 is told."""
        settings = self._planner.codec, self._planner.downlink
        totals = self._ledger._totals
        saves_little = totals.uncompressed_total_bytes < _LEAST_SAVING * totals.total_bytes
        is_open = any(isinstance(each, Adaptive) and each.quality != "exact" for each in settings)
        if saves_little and is_open and self._planner.quality != "exact":
            text = "M22 saves little in this run: %s"
            self._once.log("saving", logging.WARNING, text, self._ledger.summary())

    def _check_failures(self, entries: Sequence[LedgerEntry]) -> None:
        is_failing = 2 * sum(e.status in ("failed", "non-finite") for e in entries) > len(entries)
        downlink = self._planner.downlink
        is_lossy_down = downlink is not None and not (
            isinstance(downlink, Codec) and downlink.lossless
        )
        if is_failing and not self._was_failing and (self._was_lossy or is_lossy_down):
            text = (
                "M22: most nodes fail from round %d on, on a model that compression has changed a "
                "little. That may be the cause. To rule it out, run once with "
                "codec=Uncompressed(), downlink=Uncompressed(). tensor_rates={NAME: 'exact'} keeps "
                "single tensors exact."
            )
            self._once.log("failing", logging.WARNING, text, entries[-1].round)
        self._was_failing = is_failing
        self._was_lossy = any(e.used and e.codec not in ("", Uncompressed.name) for e in entries)

    def _check_errors(self) -> None:
        """Read the nodes' reports for a tensor that arrives too wrong for training to repair."""
        replies, self._reports, lasting = self._reports, [], set()
        for reply in replies:
            if (report := reply.report) is None or not reply.worst:
                continue
            # Unbiased errors shrink in the average.
            share = 1 / len(replies) if CODECS[reply.entry.codec]._is_unbiased else 1.0
            error = share * report.worst_error
            amount = f"its error has {error:.0%} of its own energy"
            may_be_last = reply.entry.round >= (self._planner.last_round or 0)
            if error > _LASTING_ERROR:
                lasting.add(reply.worst)
            if report.lost_zeros:
                self._warn(reply.worst, "its zeros do not fit the budget")
            elif report.replaced and error > _REPLACED_ERROR:
                self._warn(reply.worst, f"{amount}, and each round estimates it anew")
            elif share * report.model_error > _LASTING_ERROR and may_be_last:
                self._warn(reply.worst, f"{amount}, as the round replaces most of the model")
            elif reply.worst in lasting and self._streaks[reply.worst] + 1 >= _ROUNDS:
                self._warn(reply.worst, f"{amount}, round after round")
        self._streaks = Counter({name: self._streaks[name] + 1 for name in lasting})

    def _warn(self, name: str, cause: str) -> None:
        if name in self._tensors or len(self._tensors) == _MOST_TENSORS:
            return
        self._tensors.add(name)
        logger.warning(
            "M22: tensor %s may arrive too wrong for training to repair: %s. Give the strategy "
            "tensor_rates={%r: 'exact'}, or a higher rate, or codec=Adaptive() with no max_rate.",
            shown(name),
            cause,
            name.rpartition(RECORD_SEPARATOR)[2],
        )
