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
from importlib.util import find_spec
from pathlib import Path
from typing import Self

from m22_flwr.experiment.check.app import App
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.files import write_text
from m22_flwr.experiment.paired.runner import Runner
from m22_flwr.flower.run_config import QUALITY_VARIABLE
from m22_flwr.ledger import Ledger

FORMAT = 1
SPEC_FILE, LEDGER_FILE, _RESULT_FILE, _LOG_FILE = (
    "spec.json",
    "ledger.csv",
    "result.json",
    "log.txt",
)
#: The name of the app's own settings, beside those of the qualities.
AS_WRITTEN = "as-written"
_LOG_LINES_SHOWN = 12


@dataclass(frozen=True)
class Run:
    """What one run has shown."""

    #: For each metric, named as `server/accuracy`: pairs of a round and a value.
    curves: dict[str, list[tuple[int, float]]]
    up_bytes: int
    down_bytes: int
    plain_bytes: int
    #: Equal for runs with the same initial model, and that asked the same nodes.
    initial_model: str
    sampling: int
    #: How many trainings there were, and how many of them were not used.
    trainings: int
    unused: int

    @classmethod
    def of(cls, ledger: Ledger, curves: Mapping[str, Mapping[int, float]], model: str) -> Self:
        asked = sorted((entry.round, entry.node) for entry in ledger)
        return cls(
            {name: sorted(curve.items()) for name, curve in curves.items()},
            ledger.payload_bytes,
            ledger.downlink_bytes,
            sum(each.uncompressed_total_bytes for each in ledger.by_node().values()),
            model,
            zlib.crc32(repr(asked).encode()),
            len(ledger),
            sum(not entry.used for entry in ledger),
        )

    def last(self, metric: str) -> float:
        """Return a metric's last value, or NaN if the run never reported it."""
        return self.curves[metric][-1][1] if metric in self.curves else float("nan")

    def write(self, folder: Path) -> None:
        write_text(folder / _RESULT_FILE, json.dumps({"format": FORMAT, **asdict(self)}))


def stored(folder: Path) -> Run | None:
    """Return the run that has finished in this folder, if one has."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        fields = json.loads((folder / _RESULT_FILE).read_text(encoding="utf-8"))
        if fields.pop("format") == FORMAT:
            return Run(**fields)
    return None


@dataclass(frozen=True)
class Job:
    """The run of a setting and a seed. It is not tried if a run that it `needs` has failed."""

    folder: Path
    setting: str
    seed: int
    needs: Sequence["Job"] = ()

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def finished(self) -> bool:
        """A run in which no node has trained is none."""
        run = stored(self.folder)
        return run is not None and run.unused < run.trainings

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
        text = log.read_text(encoding="utf-8", errors="replace")
        lines = re.sub(r"\x1b\[\d+m", "", text).splitlines()
        if stored(self._folder) is not None:
            lines = [line for line in lines if "goes without node" in line][:1]
        return "\n  ".join([f"{log} says:", *lines[-_LOG_LINES_SHOWN:]])


class AppRunner(Runner[Job, _Process]):
    """Runs an app. Runs that go on at once share the cores out."""

    def __init__(
        self, app: App, jobs: Sequence[Job], slots: int, say: Callable[[str], None]
    ) -> None:
        super().__init__(jobs, slots, say)
        self._app = app

    def start(self, job: Job) -> _Process:
        # After an exact run has failed, no verdict can be given.
        failed = [each for each in self.failures if each.setting == "exact" or each in job.needs]
        if failed:
            raise RunError(f"it is left out, as {failed[0].name} has failed")
        job.folder.mkdir(parents=True, exist_ok=True)
        (job.folder / _RESULT_FILE).unlink(missing_ok=True)
        quality = "" if job.setting == AS_WRITTEN else job.setting
        app, config = self._app, dict(self._app.config)
        declared = [key for key in config if key.lower().replace("_", "-") == "m22-quality"]
        if quality:
            config |= dict.fromkeys(declared, quality)
        spec = asdict(app) | {"folder": str(app.folder), "config": config, "seed": job.seed}
        write_text(job.folder / SPEC_FILE, json.dumps(spec | {"uses_torch": _uses_torch(app)}))
        environment = os.environ | {
            QUALITY_VARIABLE: str(config[declared[0]]) if declared else quality,
            "FLWR_TELEMETRY_ENABLED": "0",
            "PYTHONHASHSEED": "0",
            "PYTHONUNBUFFERED": "1",
        }
        if self.slots > 1:
            threads = max((os.cpu_count() or 1) // self.slots, 1)
            environment.setdefault("OMP_NUM_THREADS", str(threads))
        self.tell(job, "starts")
        return _Process(job.folder, environment)


def _uses_torch(app: App) -> bool:
    names = (b"torch", b"transformers", b"lightning")
    return find_spec("torch") is not None and any(n in s for s in app.sources() for n in names)
