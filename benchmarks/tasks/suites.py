"""The runs behind each published table and plot."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

from benchmarks.common import require
from benchmarks.tasks.methods import ADAPTIVE_BASE, ADAPTIVE_BOTH, CODECS, PLAIN
from benchmarks.tasks.runs import WITH_BASE, Run
from m22_flwr.experiment.report.results import Result, read_file
from m22_flwr.experiment.report.summary import Series, group
from m22_flwr.experiment.settings.tasks import TASKS

#: Nothing is tuned on these tasks. They show whether a result carries over to a new one.
HELD_OUT = ("cameras", "helpdesks", "scribes")
MAIN_TASKS = tuple(task for task in TASKS if task not in (*HELD_OUT, "bards", "scholars", "dons"))
#: Seed 0 is for tuning, and is never reported.
SEEDS = (1, 2, 3)
_TUNED_ON = {"finetune": (1, 2), "phones": (1,), "poets": (1,), "speakers": (1,)}
_AT_EACH_QUALITY = "finetune", "phones", "poets"
_PLOTTED_RATES = {"speakers": (0.1, 0.3), "finetune": (0.01, 0.03)}
#: Each peer's usual setting, and one towards our bytes or our loss.
_PEERS = {
    "silos": (
        "powersgd:4 powersgd:16 sparseloco:16 sparseloco:64 sparseloco:256 "
        "resfed:0.1 resfed:0.3 resfed-linear:0.1 resfed-linear:0.3"
    ),
    "poets": "powersgd:4 powersgd:16 sparseloco:16 sparseloco:64 resfed:0.01 resfed:0.1",
    "scholars": "powersgd:1 powersgd:4 sparseloco:8 sparseloco:64 resfed:0.01 resfed:0.1",
}
#: For each peer with error feedback, a setting that comes close to our bytes and loss on one seed.
_CLOSEST = {
    "silos": "powersgd:16 sparseloco:256 resfed-linear:0.3",
    "poets": "powersgd:4 sparseloco:64 resfed:0.1",
    "scholars": "powersgd:1 sparseloco:64 resfed:0.1",
}


def cross(
    tasks: Iterable[str],
    methods: Iterable[str],
    seeds: Iterable[int] = SEEDS[:1],
    strategies: Iterable[str] = ("fedavg",),
    server_lr: float = 1.0,
    constant_lr: bool = False,
    rounds_factor: int = 1,
) -> list[Run]:
    """Every combination, a seed at a time, so that an unfinished suite covers all tasks."""
    runs = []
    for seed, task, strategy, method in product(seeds, tasks, strategies, methods):
        # A task whose rate is always constant keeps its name, and so its finished runs.
        held = constant_lr and TASKS.get(task, {}).get("learning_rate_schedule") != "constant"
        runs.append(Run(task, method, seed, strategy, server_lr, held, rounds_factor))
    return runs


def _on_fresh_seeds(tasks: Iterable[str], method: str, seeds: Iterable[int] = SEEDS) -> list[Run]:
    """A seed on which `Adaptive` was tuned gives way to the one that is 3 higher."""
    runs = cross(tasks, [PLAIN, method], seeds)
    return [replace(r, seed=r.seed + 3) if r.seed in _TUNED_ON.get(r.task, ()) else r for r in runs]


def _own_qualities(task: str) -> list[str]:
    method = ADAPTIVE_BASE if task in WITH_BASE else ADAPTIVE_BOTH
    return [method + quality for quality in ("@high", "", "@low")]


_FROM_SCRATCH = [task for task in MAIN_TASKS if task not in WITH_BASE]
_PRETRAINED = [task for task in MAIN_TASKS if task in WITH_BASE]
SUITES = {
    "both-ways": [
        *_on_fresh_seeds(_FROM_SCRATCH, ADAPTIVE_BOTH),
        *cross(["speakers"], [PLAIN, ADAPTIVE_BOTH], SEEDS, constant_lr=True),
    ],
    "base": _on_fresh_seeds(_PRETRAINED, ADAPTIVE_BASE),
    "high": [
        *_on_fresh_seeds(_FROM_SCRATCH, f"{ADAPTIVE_BOTH}@high", SEEDS[:1]),
        *_on_fresh_seeds(_PRETRAINED, f"{ADAPTIVE_BASE}@high", SEEDS[:1]),
    ],
    "qualities": [
        run
        for quality in ("@exact", "@high", "", "@low")
        for run in _on_fresh_seeds(_AT_EACH_QUALITY, ADAPTIVE_BASE + quality, SEEDS[:1])
    ],
    "no-base": cross(["phones", "finetune", "clinics"], [PLAIN, ADAPTIVE_BOTH], SEEDS[-1:]),
    "long": [
        *cross(["phones"], [PLAIN, ADAPTIVE_BASE], SEEDS, rounds_factor=3),
        *cross(["finetune"], [PLAIN, ADAPTIVE_BASE], SEEDS[-1:], rounds_factor=3),
    ],
    "held-out": cross([task for task in HELD_OUT if task not in WITH_BASE], [PLAIN, ADAPTIVE_BOTH]),
    "language": [
        *_on_fresh_seeds(["poets"], ADAPTIVE_BASE),
        *_on_fresh_seeds(["poets"], f"{ADAPTIVE_BASE}@low", SEEDS[:1]),
        *cross(["bards", "scribes"], [PLAIN, ADAPTIVE_BASE]),
    ],
    "lora": [
        *cross(["scholars"], [PLAIN, ADAPTIVE_BASE, ADAPTIVE_BOTH], SEEDS),
        # Seed 3 has served to choose when a held sketch ends, which only this quality meets.
        *cross(["scholars"], [PLAIN, f"{ADAPTIVE_BASE}@low"], (1, 2, 4)),
        *cross(["dons"], [PLAIN, ADAPTIVE_BASE]),
    ],
    "peers": [
        run
        for task, peers in _PEERS.items()
        for method in (*_own_qualities(task), *peers.split(), "blockwise:4", "blockwise:8")
        for run in _on_fresh_seeds([task], method, SEEDS[:1])
    ],
    "closest": [
        run
        for task, peers in _CLOSEST.items()
        for method in (_own_qualities(task)[1], *peers.split())
        for run in _on_fresh_seeds([task], method)
    ],
    "strategies": cross(
        ["silos"], [PLAIN, ADAPTIVE_BOTH], strategies=["fedadam", "fedmedian", "clipping"]
    ),
    "codecs": [
        run
        for task, rates in _PLOTTED_RATES.items()
        for run in cross([task], [PLAIN, *(f"{c}:{rate}" for c in CODECS for rate in rates)])
    ],
}


def runs_of(*suites: str) -> list[Run]:
    require({*suites} <= SUITES.keys(), f"There is no such suite. There are {', '.join(SUITES)}.")
    return list(dict.fromkeys(run for suite in suites for run in SUITES[suite]))


def finished(folder: Path, runs: Sequence[Run]) -> list[Result]:
    """The results of `runs`, by task. Those that are missing are named on stderr."""
    runs = sorted(set(runs), key=lambda r: (list(TASKS).index(r.task), r.label, r.method, r.seed))
    if missing := [run.name for run in runs if not run.file_in(folder).exists()]:
        print(f"Not finished: {', '.join(missing)}", file=sys.stderr)
    require(len(missing) < len(runs), f"{folder} has none of these results. Use `run`, or --out.")
    return [row for r in runs if r.name not in missing for row in read_file(r.file_in(folder))]


def compared(folder: Path, *suites: str) -> dict[str, list[Series]]:
    """For each task of these suites, the methods that have plain runs to be set against."""
    panels = group(finished(folder, runs_of(*suites)))
    return {p.name: found for p in panels if (found := [s for s in p.series if s.pairs])}
