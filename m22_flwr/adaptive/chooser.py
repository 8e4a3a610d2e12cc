"""The rules by which `Adaptive` picks a codec and a rate. docs/adaptive.md gives their reasons."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import accumulate

import numpy as np

from m22_flwr.adaptive.observer import Findings, Observer
from m22_flwr.adaptive.settings import Adaptive
from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.bitstream.noise import derived_seed
from m22_flwr.codecs import Codec, M22Plus, Unbiased, Uncompressed
from m22_flwr.codecs.tensors.measures import is_tiny
from m22_flwr.codecs.tensors.roles import split_vectors
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.codecs.unbiased.quantizer import bits_for, noise_at
from m22_flwr.global_model import GlobalModel
from m22_flwr.model.policy import MOST_FOLD, Policy, Subspace

# Flower spends about this on one message and its reply, so a smaller payload saves little.
_FLOOR_BYTES = 15_000
# The noise in a round's average, over the true average's energy, that training bears. It grows
# with the root of the values that move, since few directions of a large model matter.
_NOISE, _NOISE_VALUES, _MOST_NOISE = 2.0, 350_000, 12.0
_MOST_EXPOSURE = 64
# Without a subspace, a bit goes one way only. That is cheap enough to stay further from the limit,
# and to approach it by so much a round: the first steps are the longest, and so is their noise.
_MOST_OWN_NOISE, _NOISE_A_ROUND = 9.5, 1.0
# A large model's few small weights, such as its head, bear no more noise than a small model. Up to
# so many of them, and this share of the values, travel at a rate of their own.
_MOST_SMALL, _SMALL_SHARE, _SMALL_RATE = 8, 0.01, 1.0
# The error in the average of a tensor, over the tensor's own energy, that is allowed: where a round
# may replace it, and where rounds are seen to nudge it, so that later ones repair the error.
_REPLACED_TOLERANCE, _NUDGED_TOLERANCE = 0.01, 0.1
_MOST_AVERAGING = 8
# Nodes that each fit to the end pull against each other from the second round on.
_NUDGED_ROUNDS, _NUDGED_EXPOSURE = 2, 3.0
# For a strategy that does not average noise away. The error has 4% of the update's energy.
_CAUTIOUS_RATE = 2.7
#: For a change on the downlink, of which the nodes' copy then lacks at most a quarter.
CHANGE_RATE = 1.0
# A node's bits for each value of a subspace, and the least fold at which a subspace pays.
_FOLDED_RATE, _LEAST_FOLD = 1.8, 5
_LEAST_FOLDED_SIZE = 4096


class Aggregation(Enum):
    """What is known of a strategy before it has aggregated."""

    #: Its result is a weighted sum of this round's replies, as FedAvg's.
    SUM = auto()
    #: It averages, and adds something of its own, as server momentum.
    AVERAGE = auto()
    #: Noise changes its result: a median, a clipping norm, a second moment.
    SENSITIVE = auto()
    #: It clips and adds noise for privacy, so no choice may depend on the replies.
    PRIVATE = auto()
    UNKNOWN = auto()


@dataclass(frozen=True)
class Choice:
    codec: Codec
    policy: Policy = field(default_factory=Policy)
    reason: str = ""


class Chooser:
    """One run's choices. Each round: `open`, `uplink`, then `observer.add` for each reply."""

    def __init__(self) -> None:
        self.observer: Observer | None = None
        self._findings: Findings | None = None
        self._is_sum = self._cancels = False
        self._exposure = 1.0
        self._rounds_seen = 0
        self._subspace: Subspace | None = None

    def open(self, model: GlobalModel) -> None:
        """Learn from the replies to the last model, now that `model` has come of them."""
        if self.observer and (findings := self.observer.findings(model.arrays)):
            self._is_sum = self._is_sum if findings.is_sum is None else findings.is_sum
            if self._subspace is None:  # Noise that all nodes share would pass for agreement.
                now = min(findings.exposure, _MOST_EXPOSURE)
                self._exposure = math.sqrt(now * self._exposure) if self._findings else now
            self._findings = findings
            self._rounds_seen += 1
            self._cancels = findings.exposure > _NUDGED_EXPOSURE
        self.observer, self._subspace = Observer(model.arrays, {}), None

    def uplink(
        self,
        settings: Adaptive,
        model: GlobalModel,
        aggregation: Aggregation,
        *,
        nodes: int,
        may_fold: bool,
    ) -> Choice:
        """For a round of so many nodes. `may_fold` says that the downlink can follow a subspace."""
        values, ceiling = float_count(model.arrays), settings.max_rate
        if aggregation is Aggregation.PRIVATE:
            self.observer, aggregation = None, Aggregation.SENSITIVE
        if exact := _exact(model.arrays, ceiling):
            return exact
        policy = Policy(tolerance=self._tolerance, max_rate=ceiling, keeps_structure=True)
        is_sum = aggregation is Aggregation.SUM or (
            aggregation is not Aggregation.SENSITIVE and self._is_sum
        )
        if not (is_sum or aggregation is Aggregation.AVERAGE):
            is_known = aggregation is Aggregation.SENSITIVE or self._findings
            reason = f"the strategy {'does not' if is_known else 'is yet to'} average noise away"
            return _choice(Unbiased, _CAUTIOUS_RATE, values, policy, reason)

        moved = self._moved(model.arrays)
        count = values - sum(model.arrays[name].size - size for name, size in moved.items())
        bearable = min(_NOISE * math.sqrt(max(count / _NOISE_VALUES, 1)), _MOST_NOISE)
        fold = (1 + bearable) / (1 + noise_at(_FOLDED_RATE) * self._exposure)
        if may_fold and is_sum and fold >= _LEAST_FOLD:
            folds = self._folds(model.arrays, moved, fold)
            folded = count - sum(moved[name] * (1 - 1 / each) for name, each in folds.items())
            if (rate := _FOLDED_RATE * folded / values) <= (ceiling or math.inf):
                self._subspace = Subspace(key=derived_seed("subspace", model.checksum), folds=folds)
                self.observer = Observer(model.arrays, folds)
                policy = replace(policy, subspace=self._subspace)
                share = f"1/{count / folded:.1f}"
                reason = f"{_bears(count, bearable)}, so all nodes send the same {share} of them"
                return _choice(Unbiased, rate, values, policy, reason)
        averaging = min(self._findings.nodes if self._findings else nodes, nodes, _MOST_AVERAGING)
        policy = replace(policy, tolerance=self._tolerance * max(averaging, 1))
        is_large = bearable > 2 * _NOISE
        bearable = min(bearable, _MOST_OWN_NOISE, _NOISE + _NOISE_A_ROUND * self._rounds_seen)
        reason = _bears(count, bearable) + f", which gets {self._exposure:.2f} of a node's noise"
        rate = bits_for(bearable / self._exposure) * count / values
        if is_large and ceiling is None:
            policy = replace(policy, rates=_small_weights(model.arrays, moved, count))
        return _choice(Unbiased, rate, values, policy, reason)

    def downlink(self, settings: Adaptive, model: GlobalModel) -> Choice:
        """For the change that the last round of training made."""
        if exact := _exact(model.arrays, settings.max_rate):
            return exact
        policy = Policy(
            tolerance=self._tolerance / 2, max_rate=settings.max_rate, subspace=self._subspace
        )
        if self._subspace:
            return Choice(
                Unbiased(), policy, "the change lies in the subspace that the nodes shared"
            )
        reason = "the nodes' copy should lag the server's model by a small part of a step"
        return _choice(M22Plus, CHANGE_RATE, float_count(model.arrays), policy, reason)

    @property
    def _tolerance(self) -> float:
        is_nudged = self._rounds_seen >= _NUDGED_ROUNDS and not self._cancels
        return _NUDGED_TOLERANCE if is_nudged else _REPLACED_TOLERANCE

    def _moved(self, model: Tensors) -> dict[str, float]:
        """How many values of each weight tensor a node moves: all, until the replies show less."""
        seen = self._findings.moved if self._findings else {}
        weights = split_vectors({name: t for name, t in model.items() if is_float(t.dtype)})[0]
        # A sample can miss the few rows that moved.
        return {name: t.size * max(seen.get(name, 1), 1 / 256) for name, t in weights.items()}

    def _folds(self, model: Tensors, moved: dict[str, float], fold: float) -> dict[str, int]:
        """Folds in inverse proportion to each tensor's spread, with the noise of one `fold`."""
        names = [name for name in moved if model[name].size >= _LEAST_FOLDED_SIZE]
        seen = self._findings.variances if self._findings else {}
        spreads = np.sqrt([seen.get(name, 0.0) for name in names])
        spreads[spreads == 0] = np.median(spreads[spreads > 0]) if spreads.any() else 1
        sizes = np.array([moved[name] for name in names])
        folds = fold * (sizes @ spreads**2) / max(sizes @ spreads, 1e-300) / spreads
        return dict(zip(names, np.rint(folds).clip(1, MOST_FOLD).astype(int).tolist(), strict=True))


def _bears(count: float, noise: float) -> str:
    return f"{count:,.0f} moving values bear noise of {noise:.1f} times the average's energy"


def _small_weights(model: Tensors, names: Iterable[str], count: float) -> TensorRates:
    smallest = sorted(names, key=lambda name: model[name].size)[:_MOST_SMALL]
    totals = accumulate(model[name].size for name in smallest)
    chosen = (n for n, total in zip(smallest, totals, strict=True) if total <= _SMALL_SHARE * count)
    return TensorRates(tuple((name, _SMALL_RATE) for name in chosen))


def _exact(model: Tensors, ceiling: float | None) -> Choice | None:
    widest = max((8 * t.itemsize for t in model.values() if is_float(t.dtype)), default=0)
    if is_tiny(model) and widest <= (ceiling or widest):
        return Choice(Uncompressed(), reason="it costs little more than Flower's own exchange")
    return None


def _choice(
    kind: type[Unbiased | M22Plus], rate: float, values: int, policy: Policy, reason: str
) -> Choice:
    if rate < (floor := min(8 * _FLOOR_BYTES / values, 32)):
        rate = floor
        reason = f"Flower's own exchange costs {_FLOOR_BYTES:,} bytes, so less would save little"
    rate = float(f"{rate:.3g}")
    if policy.max_rate is not None and rate > policy.max_rate:
        rate, reason = (
            float(policy.max_rate),
            f"max_rate caps the {rate:g} that is due, as {reason}",
        )
    return Choice(kind(rate=rate), policy, reason)
