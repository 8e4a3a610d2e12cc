"""`m22 check`: whether compression harms a user's own app, and what it saves there."""

import math
from argparse import Namespace
from itertools import product
from pathlib import Path

from m22_flwr.cli.terminal import print_markdown, say
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.check import output, runs, verdict
from m22_flwr.experiment.check.app import App
from m22_flwr.experiment.check.runs import AppRunner, Job, Run
from m22_flwr.experiment.check.verdict import Finding
from m22_flwr.experiment.errors import RunError

_EXIT_CODES = {"passes": 0, "unclear": 3, "harms": 4}
_MOST_SEEDS = 1000


def execute(arguments: Namespace) -> int:
    """Run all pairs, report them, and return the exit code of the worst verdict."""
    if not (1 <= arguments.seeds <= _MOST_SEEDS and 0 <= arguments.tolerance < math.inf):
        raise SettingsError(f"--seeds must be 1 to {_MOST_SEEDS}, and --tolerance 0 or more.")
    if arguments.jobs < 1:
        raise SettingsError("--jobs must be 1 or more.")
    app = App.read(arguments.app, arguments.set, arguments.nodes)
    out = arguments.out or Path("runs", f"check-{app.folder.name}")
    settings = list(dict.fromkeys(arguments.quality or [runs.AS_WRITTEN]))
    folder = out / f"app-{app.fingerprint()}"

    # One exact run is done twice, before all others: it shows the metrics, and whether pairs hold.
    twins = [Job(folder / f"exact-seed-0{suffix}", "exact", 0) for suffix in ("", "-again")]
    _perform(app, twins, arguments.jobs)
    first, again = (job.result() for job in twins)
    metrics = verdict.directions(first, arguments.higher, arguments.lower)
    fault = verdict.pairing_fault(first, again, metrics)

    jobs = _pairs(folder, settings, arguments.seeds)
    failures = _perform(app, jobs, arguments.jobs)
    done = {
        setting: [job.result() for job in jobs if job.setting == setting and job.finished]
        for setting in ("exact", *settings)
    }
    findings = [
        Finding(setting=setting, outcome="harms", verdict=failures[setting])
        if setting in failures
        else verdict.judge(setting, done["exact"], done[setting], metrics, arguments.tolerance)
        for setting in settings
    ]
    lines = [*_warnings(fault, first), *(f"{each.setting}: {each.verdict}" for each in findings)]
    page = output.sheet(f"m22 check {app.folder.name}", lines, findings, done).write(out)
    facts = {"seeds": arguments.seeds, "tolerance": arguments.tolerance, "is_paired": not fault}
    output.write_json(out / "check.json", findings, **facts)
    for table in output.tables(findings):
        print_markdown(table.columns, table.rows)
    print(*lines, f"The curves are in {page}", sep="\n")
    return max(_EXIT_CODES[each.outcome] for each in findings)


def _pairs(folder: Path, settings: list[str], seeds: int) -> list[Job]:
    """Return the jobs, seed by seed. A setting that fails on the first seed is given up."""
    jobs: list[Job] = []
    for seed, setting in product(range(seeds), ("exact", *settings)):
        needs = tuple(job for job in jobs if (job.setting, job.seed) == (setting, 0))
        jobs.append(Job(folder / f"{setting}-seed-{seed}", setting, seed, needs))
    return jobs


def _perform(app: App, jobs: list[Job], slots: int) -> dict[str, str]:
    """Return the verdict on each setting that fails. Raises `RunError` if an exact run does."""
    runner = AppRunner(app, jobs, slots, say)
    runner.work()
    verdicts: dict[str, str] = {}
    for job, reason in runner.failures.items():
        failure = f"the run {job.name} failed. {reason}"
        if job.setting == "exact":
            raise RunError(failure)
        verdicts.setdefault(job.setting, f"It fails where the exact run does not: {failure}")
    return verdicts


def _warnings(fault: str | None, exact: Run) -> list[str]:
    lines = []
    if fault:
        lines.append(
            f"This app cannot be paired: two exact runs of one seed differ in {fault}, so the "
            "gaps hold chance too. Draw from the global generators of random, NumPy and torch, "
            "or from generators with a seed."
        )
    if exact.unused:
        lines.append(f"{exact.unused} of {exact.trainings} trainings fail even in the exact run.")
    return lines
