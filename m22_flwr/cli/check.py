"""`m22 check`: whether compression harms a user's own app, and what it saves there."""

import math
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from m22_flwr.cli.terminal import print_markdown, say
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.check import codecs, criteria, output, verdict
from m22_flwr.experiment.check.app import App
from m22_flwr.experiment.check.runs import Run, RunFolder, TooFewNodesError
from m22_flwr.experiment.check.verdict import Finding

_EXIT_CODES = {"passes": 0, "off": 2, "unclear": 3, "harms": 4}
_MOST_SEEDS = 1000


def execute(arguments: Namespace) -> int:
    """Add pairs until each setting has a verdict, and return the exit code of the worst."""
    if not (1 <= arguments.seeds <= _MOST_SEEDS and 0 <= arguments.tolerance < math.inf):
        raise SettingsError(f"--seeds must be 1 to {_MOST_SEEDS}, and --tolerance 0 or more.")
    if arguments.jobs < 1:
        raise SettingsError("--jobs must be 1 or more.")
    app = App.read(arguments.app, arguments.set, arguments.nodes)
    app = replace(app, codec_file=arguments.codec_file and str(arguments.codec_file.resolve()))
    for text in arguments.codec:
        codecs.named_codec(text, app.codec_file)
    settings = [*(arguments.quality or ()), *arguments.codec] or [codecs.AS_WRITTEN]
    out = arguments.out or Path("runs", f"check-{app.folder.name}")
    output.remove(out)

    # One exact run is done twice, before all others: it shows the metrics, and whether pairs hold.
    folder, twins = _run_twins(app, out, arguments.jobs)
    flags = arguments.higher, arguments.lower, arguments.tolerance
    judged = criteria.choose(twins, *flags)
    fault = verdict.pairing_fault(twins[0], twins[1], judged)

    looks = verdict.looks(arguments.seeds)
    say(f"Seeds are added until there is a verdict, up to a limit of {looks[-1]}.")
    findings: dict[str, Finding] = {}
    done: dict[str, list[Run]] = {}
    undecided = list(dict.fromkeys(settings))
    for seeds in looks:
        finished, failures = folder.run_pairs(undecided, seeds)
        done |= finished
        judged = criteria.choose([run for own in done.values() for run in own], *flags)
        for setting in undecided:
            findings[setting] = (
                Finding(setting=setting, outcome="harms", verdict=failures[setting], seeds=seeds)
                if setting in failures
                else verdict.judge(setting, done["exact"], done[setting], judged)
            )
        undecided = [setting for setting in undecided if findings[setting].outcome == "unclear"]
        if not undecided:
            break
        if seeds in looks[1:-1]:
            for setting in undecided:
                say(f"After {seeds} seeds, {setting}: {findings[setting].verdict}")

    found = list(findings.values())
    lines = [
        f"The app ran with {folder.app.describe_nodes()}, on {seeds} seed{'s' * (seeds > 1)}.",
        *_warnings(fault, done, judged),
        *(f"{each.setting}: {each.verdict}" for each in found),
    ]
    if undecided:
        lines.append(f"The limit of {seeds} seeds is reached. To go on, give --seeds {seeds}.")
    page = output.sheet(f"m22 check {app.folder.name}", lines, found, done).write(out)
    facts = {"seeds": seeds, "nodes": folder.app.nodes, "tolerance": arguments.tolerance}
    output.write_json(out, found, **facts, is_paired=not fault)
    for table in output.tables(found):
        print_markdown(table.columns, table.rows)
    print(*lines, f"The curves are in {page}", sep="\n")
    return max(_EXIT_CODES[each.outcome] for each in found)


def _run_twins(app: App, out: Path, slots: int) -> tuple[RunFolder, list[Run]]:
    """Run the first seed exactly, twice. An app of unknown size gets the nodes that it awaits."""
    say(f"The app runs with {app.describe_nodes()}.")
    folder = RunFolder(app, out, slots, say)
    try:
        return folder, folder.run_twins()
    except TooFewNodesError as error:
        if app.nodes_source or error.wanted <= app.nodes:
            raise
        larger = replace(app, nodes=error.wanted, nodes_source="the fewest that it waits for")
        return _run_twins(larger, out, slots)


def _warnings(
    fault: str | None, done: Mapping[str, Sequence[Run]], judged: Mapping[str, criteria.Criterion]
) -> Iterator[str]:
    every, exact = [run for own in done.values() for run in own], done["exact"][0]
    if fault:
        yield (
            f"This app cannot be paired: two exact runs of one seed differ in {fault}, so the "
            "gaps hold chance too. Draw from the global generators of random, NumPy and torch, "
            "or from generators with a seed."
        )
    if exact.failures:
        yield (
            f"{exact.failures} trainings or evaluations fail even in the exact run. One of them "
            f"is {exact.first_failure}"
        )
    if mixed := next((run for run in every if 0 < run.plain < run.trainings - run.unused), None):
        yield f"{mixed.plain} of {mixed.trainings} trainings came from a node without m22_mod."
    if others := criteria.without_direction(every, judged):
        yield f"These are not judged, as no --higher or --lower names them: {', '.join(others)}."
