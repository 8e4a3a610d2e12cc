"""Group results into panels and curves, and reduce each curve to a line of the table."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from m22_flwr.experiment.paired.statistics import PairedGap, paired_gap, spread
from m22_flwr.experiment.report.results import FINISHED, PLAIN_CODEC, Result
from m22_flwr.text import format_bytes

Run = list[Result]

_LAST_ROUNDS = 3
NONE = "–"
# A float32 value, down and up.
_PLAIN_BITS = 64

COLUMNS = (
    "Curve",
    "Seeds",
    "Accuracy (%)",
    f"Last {_LAST_ROUNDS} rounds (%)",
    "Loss",
    "Uplink",
    "True bits per value",
    "True kbit",
    "Nominal kbit",
    "Per-bit accuracy (10⁻⁹)",
    "Step norm",
    "Downlink",
    "Downlink bits per value",
    "Times smaller",
    "Gap, points",
    "Gap in loss",
)


@dataclass(frozen=True)
class Series:
    """One curve's runs, one for each seed."""

    name: str
    runs: list[Run]
    #: The last row of each uncompressed run in the report, by its setup and its seed.
    plain: Mapping[tuple[str, int], Result]

    @property
    def finished(self) -> list[Run]:
        """The runs that count in the table."""
        return [run for run in self.runs if run[0].status == FINISHED]

    @property
    def drawn(self) -> list[Run]:
        """The finished runs or, failing those, the rounds that all begun runs have reached."""
        runs = self.finished or [run for run in self.runs if run[0].round]
        return [run[: min(map(len, runs))] for run in runs]

    @property
    def pairs(self) -> list[tuple[Result, Run]]:
        """Each compressed run, after the last row of its uncompressed twin, if it has one."""
        twins = ((self.plain.get((run[0].setup, run[0].seed)), run) for run in self.finished)
        return [(twin, run) for twin, run in twins if twin and run[0].codec != PLAIN_CODEC]

    def points_gained(self) -> list[float]:
        """Return the accuracy above the twin's, for each pair."""
        return [100 * (run[-1].accuracy - twin.accuracy) for twin, run in self.pairs]

    def losses(self) -> PairedGap:
        """Return the test loss against the twins'."""
        pairs = self.pairs
        return paired_gap([twin.loss for twin, _ in pairs], [run[-1].loss for _, run in pairs])

    def rates(self) -> tuple[float, float]:
        """Return the bits for each value and each training, up and down."""
        up = fmean(true_bits(run) / run[0].float_values for run in self.finished)
        return up, fmean(map(_downlink_rate, self.finished))

    def times_smaller(self) -> float:
        """Return the saving of both directions together, against float32."""
        return _PLAIN_BITS / sum(self.rates())

    @property
    def codecs(self) -> list[str]:
        """How it compresses. A control has another server learning rate for each seed."""
        return list(dict.fromkeys(run[0].codec for run in self.runs if run[0].codec))


@dataclass(frozen=True)
class Panel:
    """The curves of one figure."""

    name: str
    series: list[Series]

    @property
    def setups(self) -> list[str]:
        """The scale of its runs."""
        found = (run[0].setup for series in self.series for run in series.runs)
        return list(dict.fromkeys(filter(None, found)))

    @property
    def compresses_downlink(self) -> bool:
        """Whether any of its curves does."""
        return any("downlink=" in codec for series in self.series for codec in series.codecs)

    @property
    def notes(self) -> list[str]:
        """A line for each run that the table leaves out, or that had warnings."""
        return [
            f"{series.name}, seed {last.seed}: {last.status}"
            + (f" after round {last.round}" if last.round else "")
            + (f", with {last.warnings} warnings" if last.warnings else "")
            for series in self.series
            for *_, last in series.runs
            if last.status != FINISHED or last.warnings
        ]

    def table(self) -> list[list[str]]:
        """Return a row of `COLUMNS` for each curve."""
        return list(map(_row, self.series))


def group(results: Sequence[Result]) -> list[Panel]:
    """Return the panels in their order of appearance. A curve with no panel is in each."""
    runs: dict[tuple[str, str], dict[int, Run]] = {}
    for result in results:
        runs.setdefault((result.panel, result.curve), {}).setdefault(result.seed, []).append(result)
    finished = sorted((r for r in results if r.status == FINISHED), key=lambda r: r.round)
    plain = {(r.setup, r.seed): r for r in finished if r.codec == PLAIN_CODEC}
    series = [
        (
            panel,
            Series(curve, [sorted(run, key=lambda r: r.round) for run in seeds.values()], plain),
        )
        for (panel, curve), seeds in runs.items()
    ]
    names = list(dict.fromkeys(panel for panel, _ in series if panel)) or [""]
    return [Panel(name, [one for panel, one in series if panel in (name, "")]) for name in names]


def true_bits(run: Run) -> float:
    """Return the mean size of one client's payload."""
    return 8 * sum(row.uplink_bytes for row in run) / sum(row.replies for row in run)


def per_bit_accuracy(run: Run, uncompressed_loss: float) -> float:
    """Return the paper's measure: the loss gained, over a client's true bits in all rounds."""
    return (uncompressed_loss - run[-1].loss) / (true_bits(run) * len(run))


def _row(series: Series) -> list[str]:
    runs = series.finished
    seeds = str(len(runs)) if runs == series.runs else f"{len(runs)} of {len(series.runs)}"
    if not runs:
        return [series.name, seeds, *[NONE] * (len(COLUMNS) - 2)]

    def mean(measure: Callable[[Run], float]) -> float:
        return fmean(map(measure, runs))

    has_nominal = all(row.nominal_bits is not None for run in runs for row in run)
    has_downlink = all(row.downlink_bytes is not None for run in runs for row in run)
    per_bit = [1e9 * per_bit_accuracy(run, twin.loss) for twin, run in series.pairs]
    late = [100 * fmean(row.accuracy for row in run[-_LAST_ROUNDS:]) for run in runs]
    up, down = series.rates()
    step = mean(lambda run: fmean(row.step_norm for row in run))
    return [
        series.name,
        seeds,
        spread([100 * run[-1].accuracy for run in runs], 1),
        NONE if math.isnan(sum(late)) else spread(late, 1),
        spread([run[-1].loss for run in runs], 3),
        format_bytes(mean(lambda run: sum(row.uplink_bytes for row in run))),
        f"{up:.3f}",
        f"{mean(true_bits) / 1000:,.1f}",
        f"{mean(_nominal_bits) / 1000:,.1f}" if has_nominal else NONE,
        spread(per_bit, 1 if max(map(abs, per_bit)) >= 1 else 3) if per_bit else NONE,
        f"{step:.3g}" if step else NONE,
        format_bytes(mean(_downlink_bytes)) if has_downlink else NONE,
        f"{down:.3f}" if has_downlink else NONE,
        f"{series.times_smaller():,.1f}" if has_downlink else NONE,
        spread(series.points_gained(), 1, "+") if per_bit else NONE,
        str(series.losses()) if per_bit else NONE,
    ]


def _downlink_bytes(run: Run) -> int:
    return sum(row.downlink_bytes or 0 for row in run)


def _downlink_rate(run: Run) -> float:
    return 8 * _downlink_bytes(run) / sum(row.replies for row in run) / run[0].float_values


def _nominal_bits(run: Run) -> float:
    return sum(row.nominal_bits or 0 for row in run) / sum(row.replies for row in run)
