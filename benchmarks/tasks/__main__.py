"""Train the tasks with Flower's own strategies, plain and compressed, and compare the results.

    python -m benchmarks.tasks run both-ways --data-dir DATA --jobs 2
    python -m benchmarks.tasks run --tasks silos --methods plain unbiased:0.3 --data-dir DATA
    python -m benchmarks.tasks table both-ways
    python -m benchmarks.tasks plot qualities

A run takes one core. Finished runs are skipped, so start the same command again after an
interruption. docs/benchmarks.md says what DATA must hold, and `methods.py` lists the methods.
"""

from collections.abc import Sequence
from pathlib import Path

from benchmarks.common import command, require
from benchmarks.tasks import plots
from benchmarks.tasks.suites import MAIN_TASKS, SEEDS, SUITES, cross, finished, runs_of
from m22_flwr.cli.report import print_tables
from m22_flwr.experiment.report.results import read_results

_OUT = Path("results/tasks")


def run(
    suites: Sequence[str] = (),
    *,
    data_dir: Path,
    tasks: Sequence[str] = (),
    methods: Sequence[str] = (),
    seeds: Sequence[int] = (),
    strategy: Sequence[str] = ("fedavg",),
    server_lr: float = 1,
    constant_lr: bool = False,
    rounds_factor: int = 1,
    test_every: int | None = None,
    jobs: int = 1,
    verbose: bool = False,
    out: Path = _OUT,
) -> None:
    """Train suites, or else any tasks with any methods. Seed 0 is for tuning."""
    from benchmarks.tasks.worker import Job, work  # torch: after the quick checks

    if suites:
        wanted = {"task": tasks, "method": methods, "seed": seeds}.items()
        runs = [r for r in runs_of(*suites) if all(getattr(r, k) in v for k, v in wanted if v)]
        require(runs, "These options match no run of the suite. Leave out one or the other.")
    else:
        require(methods, f"Name a suite ({', '.join(SUITES)}), or give --methods.")
        changes = server_lr, constant_lr, rounds_factor
        runs = cross(tasks or MAIN_TASKS, methods, seeds or SEEDS, strategy, *changes)
    work([Job(each, out, data_dir, test_every, verbose) for each in runs], jobs)
    print_tables(finished(out, runs))


def table(suites: Sequence[str] = (), *, out: Path = _OUT) -> None:
    """Print the finished runs of these suites, or all of them. `m22 report` also draws them."""
    print_tables(finished(out, runs_of(*suites)) if suites else read_results(out)[1])


def plot(suite: str = "codecs", *, out: Path = _OUT, figure: Path | None = None) -> None:
    """Draw the suite codecs, qualities or peers, by default into docs/figures."""
    require(suite in plots.PLOTS, f"The suites with a plot are {', '.join(plots.PLOTS)}.")
    print(f"Wrote {plots.plot(suite, out, figure)}")


if __name__ == "__main__":
    command(run, table, plot)
