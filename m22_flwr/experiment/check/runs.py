"""A check's runs: each has a folder, and is done once for an app as it stands."""

import json
import os
import re
import subprocess
import sys
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Self

from m22_flwr.experiment.check.app import App
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.files import write_text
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


def perform(app: App, setting: str, seed: int, folder: Path) -> Run:
    """Run the app in `folder`. Raises `RunError` if it fails, or if no node has trained."""
    folder.mkdir(parents=True, exist_ok=True)
    quality = "" if setting == AS_WRITTEN else setting
    config = dict(app.config)
    declared = [key for key in config if key.lower().replace("_", "-") == "m22-quality"]
    if quality:
        config |= dict.fromkeys(declared, quality)
    spec = asdict(app) | {"folder": str(app.folder), "config": config, "seed": seed}
    write_text(folder / SPEC_FILE, json.dumps(spec | {"uses_torch": _uses_torch(app)}))
    environment = os.environ | {
        QUALITY_VARIABLE: str(config[declared[0]]) if declared else quality,
        "FLWR_TELEMETRY_ENABLED": "0",
        "PYTHONHASHSEED": "0",
        "PYTHONUNBUFFERED": "1",
    }
    with (folder / _LOG_FILE).open("wb") as log:
        command = [sys.executable, "-P", "-m", f"{__package__}.runner"]
        subprocess.run(
            command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
    run = stored(folder)
    if run is not None and run.unused < run.trainings:
        return run
    (folder / _RESULT_FILE).unlink(missing_ok=True)
    text = (folder / _LOG_FILE).read_text(encoding="utf-8", errors="replace")
    lines = re.sub(r"\x1b\[\d+m", "", text).splitlines()
    if run is not None:
        lines = [line for line in lines if "goes without node" in line][:1]
    heading = f"the run {folder.name} failed. {folder / _LOG_FILE} says:"
    raise RunError("\n  ".join([heading, *lines[-_LOG_LINES_SHOWN:]]))


def _uses_torch(app: App) -> bool:
    names = (b"torch", b"transformers", b"lightning")
    return find_spec("torch") is not None and any(n in s for s in app.sources() for n in names)
