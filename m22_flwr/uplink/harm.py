"""Warn, once for each tensor, when it arrives too wrong for training to repair."""

from collections import Counter
from collections.abc import Sequence

from m22_flwr.codecs import Unbiased
from m22_flwr.codecs.tensors.rules import RECORD_SEPARATOR, shown
from m22_flwr.log import logger
from m22_flwr.uplink.screening import Screened

# Each is an error's energy over the tensor's own: for the whole model in a round that may be the
# last, for one tensor in each of several rounds, and for a tensor that no later round repairs.
_MODEL_HARM, _LASTING_HARM, _REPLACED_HARM = 0.25, 0.25, 0.01
_ROUNDS = 3
_MOST_WARNINGS = 5


class HarmWatch:
    """Reads the nodes' reports."""

    def __init__(self) -> None:
        self._streaks: Counter[str] = Counter()
        self._warned: set[str] = set()
        #: The number of the run's last round, where the API tells.
        self.last_round: int | None = None

    def read(self, replies: Sequence[Screened]) -> None:
        """Take the usable payloads of one aggregation."""
        lasting = set()
        for reply in replies:
            if (report := reply.report) is None or not reply.worst:
                continue
            # Unbiased errors shrink in the average.
            share = 1 / len(replies) if reply.entry.codec == Unbiased.name else 1.0
            harm = share * report.worst_error
            amount = f"its error has {harm:.0%} of its own energy"
            if harm > _LASTING_HARM:
                lasting.add(reply.worst)
            if report.lost_zeros:
                self._warn(reply.worst, "its zeros do not fit the budget")
            elif report.replaced and harm > _REPLACED_HARM:
                self._warn(reply.worst, f"{amount}, and each round estimates it anew")
            elif share * report.model_error > _MODEL_HARM and reply.entry.round >= (
                self.last_round or 0
            ):
                self._warn(reply.worst, f"{amount}, as the round replaces most of the model")
            elif reply.worst in lasting and self._streaks[reply.worst] + 1 >= _ROUNDS:
                self._warn(reply.worst, f"{amount}, round after round")
        self._streaks = Counter({name: self._streaks[name] + 1 for name in lasting})

    def _warn(self, name: str, cause: str) -> None:
        if name in self._warned or len(self._warned) == _MOST_WARNINGS:
            return
        self._warned.add(name)
        logger.warning(
            "M22: tensor %s may arrive too wrong for training to repair: %s. Give the strategy "
            "tensor_rates={%r: 'exact'}, or a higher rate, or codec=Adaptive() with no max_rate.",
            shown(name),
            cause,
            name.rpartition(RECORD_SEPARATOR)[2],
        )
