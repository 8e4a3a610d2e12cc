"""A check's runs: each has a folder, and is done once for an app as it stands."""

import json
import os
import re
import subprocess
import sys
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Self
from urllib.parse import quote

from m22_flwr import Ledger
from m22_flwr.adaptive import QUALITIES
from m22_flwr.experiment.check.app import App
from m22_flwr.experiment.check.codecs import is_codec
from m22_flwr.experiment.check.inputs import app_files, changed_input, signature
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.files import write_text
from m22_flwr.experiment.paired.runner import Runner

FORMAT = 2
SPEC_FILE, LEDGER_FILE, WANTED_NODES_FILE = "spec.json", "ledger.csv", "wanted-nodes.txt"
_RESULT_FILE, _LOG_FILE = "result.json", "log.txt"
_LOG_LINES_SHOWN = 12


class TooFewNodesError(RunError):
    """An exact run has ended, because the app waits for `wanted` nodes."""

    def __init__(self, text: str, wanted: int) -> None:
        super().__init__(text)
        self.wanted = wanted


@dataclass(frozen=True)
class Run:
    """What one run has shown."""

    #: For each metric, named as `server/accuracy`: pairs of a round and a value.
    curves: dict[str, list[tuple[int, float]]]
    up_bytes: int
    down_bytes: int
    plain_bytes: int
    #: Equal for runs that asked the same nodes.
    sampling: int
    #: How many trainings there were, and how many of them were not used.
    trainings: int
    unused: int
    #: How many trainings came from a node without M22. Format 1 lacks this and the next two.
    plain: int = 0
    failed_evaluations: int = 0
    #: The first training that was not used, or else the first such evaluation, in words.
    first_failure: str = ""
    #: A checksum of the initial model, which only format 1 has.
    initial_model: str = ""

    @classmethod
    def of(cls, ledger: Ledger, curves: Mapping[str, Mapping[int, float]]) -> Self:
        asked = sorted((entry.round, entry.node) for entry in ledger)
        unused = [entry for entry in ledger if not entry.used]
        unevaluated = [e for e in ledger.messages if e.kind == "evaluate" and not e.used]
        failures = (
            f"node {e.node} in round {e.round} ({e.status}): {e.detail}"
            for e in unused + unevaluated
        )
        return cls(
            curves={name: sorted(curve.items()) for name, curve in curves.items()},
            up_bytes=ledger.payload_bytes,
            down_bytes=ledger.downlink_bytes,
            plain_bytes=sum(each.uncompressed_total_bytes for each in ledger.by_node().values()),
            sampling=zlib.crc32(repr(asked).encode()),
            trainings=len(ledger),
            unused=len(unused),
            plain=sum(entry.used and not entry.codec for entry in ledger),
            failed_evaluations=len(unevaluated),
            first_failure=next(failures, ""),
        )

    @property
    def failures(self) -> int:
        """How many trainings and evaluations were not used."""
        return self.unused + self.failed_evaluations

    def last(self, metric: str) -> float:
        """Return a metric's last value, or NaN if the run never reported it."""
        return self.curves[metric][-1][1] if metric in self.curves else float("nan")

    def write(self, folder: Path) -> None:
        write_text(folder / _RESULT_FILE, json.dumps({"format": FORMAT, **asdict(self)}))


def stored(folder: Path) -> Run | None:
    """Return the run that has finished in this folder, if one has."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        fields = json.loads((folder / _RESULT_FILE).read_text(encoding="utf-8"))
        if fields.pop("format") in (1, FORMAT):
            return Run(**fields)
    return None


@dataclass(frozen=True)
class Job:
    """The run of a setting and a seed."""

    folder: Path
    setting: str
    seed: int
    needs: Sequence["Job"] = ()

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def finished(self) -> bool:
        """A run in which most trainings have failed says nothing about the app."""
        run = stored(self.folder)
        return run is not None and 2 * run.unused <= run.trainings

    def result(self) -> Run:
        run = stored(self.folder)
        assert run is not None
        return run


class _Process:
    """The app, in a process of its own."""

    def __init__(self, folder: Path, environment: Mapping[str, str]) -> None:
        self._folder = folder
        command = [sys.executable, "-P", "-m", f"{__package__}.runner"]
        with (folder / _LOG_FILE).open("wb") as log:
            self._process = subprocess.Popen(
                command,
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    @property
    def ended(self) -> bool:
        return self._process.poll() is not None

    def close(self) -> None:
        self._process.kill()
        self._process.wait()

    def failure(self) -> str:
        log = self._folder / _LOG_FILE
        if run := stored(self._folder):
            return (
                f"{run.unused} of its {run.trainings} trainings failed, as {log} shows. The first "
                f"is {run.first_failure}"
            )
        text = log.read_text(encoding="utf-8", errors="replace")
        lines = re.sub(r"\x1b\[\d+m", "", text).splitlines()
        return "\n  ".join([f"{log} says:", *lines[-_LOG_LINES_SHOWN:]])


class AppRunner(Runner[Job, _Process]):
    """Runs an app. Runs that go on at once share the cores out."""

    def __init__(
        self, app: App, jobs: Sequence[Job], slots: int, say: Callable[[str], None]
    ) -> None:
        super().__init__(jobs, slots, say)
        self._app, self._uses_torch = app, _uses_torch(app)

    def start(self, job: Job) -> _Process:
        # One failure decides a setting. After an exact run's, no verdict can be given.
        failed = [each for each in self.failures if each.setting in ("exact", job.setting)]
        if failed:
            raise RunError(f"it is left out, as {failed[0].name} has failed")
        job.folder.mkdir(parents=True, exist_ok=True)
        for name in (_RESULT_FILE, WANTED_NODES_FILE):
            (job.folder / name).unlink(missing_ok=True)
        quality = job.setting if job.setting in QUALITIES else ""
        app, config = self._app, dict(self._app.config)
        declared = [key for key in config if key.lower().replace("_", "-") == "m22-quality"]
        if quality:
            config |= dict.fromkeys(declared, quality)
        spec = asdict(app) | {"folder": str(app.folder), "config": config, "seed": job.seed}
        spec["codec"] = job.setting if is_codec(job.setting) else None
        write_text(job.folder / SPEC_FILE, json.dumps(spec | {"uses_torch": self._uses_torch}))
        environment = os.environ | {
            "M22_QUALITY": str(config[declared[0]]) if declared else quality,
            "FLWR_TELEMETRY_ENABLED": "0",
            "PYTHONHASHSEED": "0",
            "PYTHONUNBUFFERED": "1",
        }
        if self.slots > 1:
            threads = max((os.cpu_count() or 1) // self.slots, 1)
            environment.setdefault("OMP_NUM_THREADS", str(threads))
        self.tell(job, "starts")
        return _Process(job.folder, environment)


class RunFolder:
    """The runs of an app as it stands. A run whose input files have changed is done again."""

    def __init__(self, app: App, out: Path, slots: int, say: Callable[[str], None]) -> None:
        self.app, self._slots, self._say = app, slots, say
        self._folder = out / f"app-{app.fingerprint()}"
        signature_of = cache(signature)
        for result in sorted(self._folder.glob(f"*/{_RESULT_FILE}")):
            if file := changed_input(result.parent, signature_of):
                say(f"{result.parent.name} is out of date, as {file} has changed")
                result.unlink()

    def run_twins(self) -> list[Run]:
        """Return two exact runs of the first seed."""
        jobs = [Job(self._folder / f"exact-seed-0{end}", "exact", 0) for end in ("", "-again")]
        self._perform(jobs)
        return [job.result() for job in jobs]

    def run_pairs(
        self, settings: Sequence[str], seeds: int
    ) -> tuple[dict[str, list[Run]], dict[str, str]]:
        """Return the runs of "exact" and of each setting, and why some settings have failed."""
        done: dict[str, list[Run]] = {setting: [] for setting in ("exact", *settings)}
        names = {setting: quote(setting, safe="=,") for setting in done}
        jobs = [
            Job(self._folder / f"{names[s]}-seed-{n}", s, n) for n in range(seeds) for s in done
        ]
        failures = self._perform(jobs)
        for job in jobs:
            if job.finished:
                done[job.setting].append(job.result())
        return done, failures

    def _perform(self, jobs: Sequence[Job]) -> dict[str, str]:
        """Return the verdict on each setting that fails. Raises `RunError` if an exact run does."""
        runner = AppRunner(self.app, jobs, self._slots, self._say)
        runner.work()
        verdicts: dict[str, str] = {}
        for job, reason in runner.failures.items():
            failure, wanted = f"the run {job.name} failed. {reason}", job.folder / WANTED_NODES_FILE
            if job.setting == "exact" and wanted.exists():
                raise TooFewNodesError(failure, int(wanted.read_text(encoding="utf-8")))
            if job.setting == "exact":
                raise RunError(failure)
            verdicts.setdefault(job.setting, f"It fails where the exact run does not: {failure}")
        return verdicts


def _uses_torch(app: App) -> bool:
    names = (b"torch", b"transformers", b"lightning")
    sources = (file.read_bytes() for file in app_files(app.folder) if file.suffix == ".py")
    return find_spec("torch") is not None and any(n in s for s in sources for n in names)
