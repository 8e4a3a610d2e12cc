"""`m22 check`: whether compression harms a user's own app, and what it saves there."""

import math
from argparse import Namespace
from pathlib import Path

from m22_flwr.cli.terminal import print_markdown, say
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.check import output, runs, verdict
from m22_flwr.experiment.check.app import App
from m22_flwr.experiment.check.runs import Run
from m22_flwr.experiment.check.verdict import Finding
from m22_flwr.experiment.errors import RunError

_EXIT_CODES = {"passes": 0, "unclear": 3, "harms": 4}
_MOST_SEEDS = 1000


class _Runs:
    """Performs the runs that the folder lacks, and says so."""

    def __init__(self, app: App, out: Path, total: int) -> None:
        self._app, self._folder = app, out / f"app-{app.fingerprint()}"
        self._count, self._total = 0, total

    def get(self, setting: str, seed: int, suffix: str = "") -> Run:
        folder = self._folder / f"{setting}-seed-{seed}{suffix}"
        found, self._count = runs.stored(folder), self._count + 1
        say(f"[{self._count}/{self._total}] {folder.name}{': done before' if found else ''}")
        return found or runs.perform(self._app, setting, seed, folder)


def execute(arguments: Namespace) -> int:
    """Run all pairs, report them, and return the exit code of the worst verdict."""
    if not (1 <= arguments.seeds <= _MOST_SEEDS and 0 <= arguments.tolerance < math.inf):
        raise SettingsError(f"--seeds must be 1 to {_MOST_SEEDS}, and --tolerance 0 or more.")
    app = App.read(arguments.app, arguments.set, arguments.nodes)
    out = arguments.out or Path("runs", f"check-{app.folder.name}")
    settings = list(dict.fromkeys(arguments.quality or [runs.AS_WRITTEN]))
    source = _Runs(app, out, 1 + arguments.seeds * (1 + len(settings)))

    first = source.get("exact", 0)
    metrics = verdict.directions(first, arguments.higher, arguments.lower)
    fault = verdict.pairing_fault(first, source.get("exact", 0, "-again"), metrics)
    done: dict[str, list[Run]] = {"exact": [first]} | {setting: [] for setting in settings}
    failures: dict[str, str] = {}
    for seed in range(arguments.seeds):
        if seed:
            done["exact"].append(source.get("exact", seed))
        for setting in (each for each in settings if each not in failures):
            try:
                done[setting].append(source.get(setting, seed))
            except RunError as error:
                failures[setting] = f"It fails where the exact run does not: {error}"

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
