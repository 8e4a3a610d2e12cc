"""results.csv: all that a report needs, small enough to commit."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.files import read_text
from m22_flwr.experiment.labels import codec_label, setup_label, task_label
from m22_flwr.experiment.runs.folder import RunFolder
from m22_flwr.experiment.study.index import FILE_NAME, IndexedRun, read_index
from m22_flwr.experiment.tables import read_table

Status = Literal["finished", "unfinished", "failed", "not run"]
FINISHED: Status = "finished"

#: The codec of the runs that all others are set against.
PLAIN_CODEC = "uncompressed"
# Every format has these, so a file without one is damaged.
_COLUMNS = (
    *("round", "accuracy", "loss", "uplink_bytes", "nominal_bits", "step_norm", "replies"),
    *("float_values", "codec", "setup"),
)


@dataclass(frozen=True)
class Result:
    """One round of one run. A run with no round yet has a single row, for round 0.

    The accuracy and the loss are NaN in a round that was not tested.
    """

    panel: str
    curve: str
    seed: int
    status: Status
    round: int = 0
    accuracy: float = 0.0
    loss: float = 0.0
    uplink_bytes: int = 0
    nominal_bits: int | None = None
    step_norm: float = 0.0
    replies: int = 0
    float_values: int = 0
    codec: str = ""
    setup: str = ""
    downlink_bytes: int | None = None
    #: How many warnings M22 logged in the run, where they were counted.
    warnings: int = 0


def read_results(source: Path) -> tuple[str, list[Result]]:
    """Return the title and results of a study, a run, a results file, or a folder of them."""
    if source.is_file():
        title, results = source.stem, read_file(source)
    elif (source / FILE_NAME).exists():
        title, entries = read_index(source)
        results = [result for entry in entries for result in _results(source, entry)]
    else:
        title, entries = source.resolve().name, _entries_by_codec(source)
        results = [result for entry in entries for result in _results(source, entry)]
        files = () if entries else sorted([*source.glob("*.csv"), *source.glob("*.json")])
        results += [result for file in files for result in read_file(file)]
    _refuse_twins(source, results)
    if not any(result.round for result in results):
        raise RunError(f"{source} holds no results: no run in it has finished a round")
    return title, results


def read_file(path: Path) -> list[Result]:
    """Return the rows of a results.csv, or of the JSON file that a task's run had in 0.1.0."""
    if path.suffix != ".json":
        return read_table(path, Result, required=_COLUMNS)
    try:
        stored = json.loads(read_text(path))
        if stored["version"] != 1:
            raise ValueError(f"it has version {stored['version']!r}")
        run, rounds = stored["run"], stored["rounds"]
        setup, method, seed = task_label(**run), run["method"], run["seed"]
        return [
            Result(
                *(setup, method, seed, FINISHED, number),
                accuracy=stored["accuracy"] if number == len(rounds) else math.nan,
                loss=stored["loss"] if number == len(rounds) else math.nan,
                uplink_bytes=each["uplink_bytes"],
                replies=len(each["nodes"]),
                float_values=stored["values"],
                codec=PLAIN_CODEC if method == "plain" else method,
                setup=setup,
                downlink_bytes=each["downlink_bytes"],
                warnings=len(stored["warnings"]),
            )
            for number, each in enumerate(rounds, start=1)
        ]
    except (KeyError, TypeError, ValueError) as error:
        raise RunError(f"{path} is not a result that can be read ({error})") from error


def _refuse_twins(source: Path, results: list[Result]) -> None:
    """A row that was pasted twice would count its bytes twice."""
    counts = Counter((row.panel, row.curve, row.seed, row.round) for row in results)
    for (_, curve, seed, number), count in counts.items():
        if count > 1:
            raise RunError(
                f"{source} has round {number} of {curve}, seed {seed}, twice: remove one"
            )


def _entries_by_codec(source: Path) -> list[IndexedRun]:
    """Without a study to name them, a setup is a panel and a codec is a curve."""
    if not source.is_dir():
        raise RunError(f"{source} does not exist")
    files = [*source.glob("run.json"), *sorted(source.glob("*/run.json"))]
    best: dict[tuple[str, str, int], RunFolder] = {}
    for folder in (RunFolder(file.parent) for file in files):
        codec, setup, _ = _labels(folder)
        key = setup, codec, folder.manifest()["settings"]["seed"]
        if key not in best or (folder.finished and not best[key].finished):
            best[key] = folder
    several = len({setup for setup, _, _ in best}) > 1
    return [
        IndexedRun(setup if several else "", codec, seed, str(folder.path.relative_to(source)))
        for (setup, codec, seed), folder in best.items()
    ]


def _labels(folder: RunFolder) -> tuple[str, str, int]:
    manifest = folder.manifest()
    try:
        return codec_label(manifest["settings"]), setup_label(manifest), manifest["float-values"]
    except (KeyError, TypeError, ValueError) as error:
        raise RunError(f"{folder.manifest_file} is damaged: {error!r}") from error


def _results(source: Path, entry: IndexedRun) -> Iterator[Result]:
    key = entry.panel, entry.curve, entry.seed
    if entry.folder is None or not (source / entry.folder).exists():
        yield Result(*key, status="not run")
        return
    folder = RunFolder(source / entry.folder)
    codec, setup, values = _labels(folder)
    stopped: Status = "failed" if folder.error_file.exists() else "unfinished"
    status = FINISHED if folder.finished else stopped
    rounds = folder.rounds()
    if not rounds:
        yield Result(*key, status=status, codec=codec, setup=setup)
    for row in rounds:
        yield Result(
            *key,
            status=status,
            round=row.round,
            accuracy=row.accuracy,
            loss=row.loss,
            uplink_bytes=row.uplink_bytes,
            nominal_bits=row.nominal_bits,
            step_norm=row.step_norm,
            replies=row.replies,
            float_values=values,
            codec=codec,
            setup=setup,
            downlink_bytes=row.downlink_bytes,
        )
