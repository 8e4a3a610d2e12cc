"""The files that a run depends on. A stored run counts only while none of them has changed."""

import hashlib
import json
import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from m22_flwr.experiment.files import write_text

_INPUTS_FILE = "inputs.json"
# Code and config are compared by content, so that a fresh clone resumes. Data may be too large.
_HASHED = (".py", ".toml", ".json", ".yaml", ".yml", ".md")
# What a check writes, which may lie inside the app's folder.
_RUNS = re.compile(r"app-[0-9a-f]{10}")
_REPORT = re.compile(r"check\.json|report\.html|figure-\d+\.svg")


def app_files(folder: Path) -> Iterator[Path]:
    """Yield the app's files, but no hidden folder, virtual environment or output of a check."""
    for parent, children, names in os.walk(folder):
        has_a_check = any(map(_RUNS.fullmatch, children))
        children[:] = sorted(name for name in children if _belongs_to_app(Path(parent, name)))
        for name in sorted(names):
            if Path(parent, name).is_file() and not (has_a_check and _REPORT.fullmatch(name)):
                yield Path(parent, name)


def _belongs_to_app(folder: Path) -> bool:
    is_generated = folder.name == "__pycache__" or _RUNS.fullmatch(folder.name)
    is_environment = os.access(folder / "pyvenv.cfg", os.F_OK)
    return not (folder.name.startswith(".") or is_generated or is_environment)


def signature(file: Path) -> str:
    """Return a text that changes with the file. It is empty if the file cannot be read."""
    try:
        if file.suffix in _HASHED:
            with file.open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()[:16]
        status = file.stat()
    except OSError:
        return ""
    return f"{status.st_size} {status.st_mtime_ns}"


class InputRecorder:
    """Notes each file that Python reads or imports from now on, wherever it lies."""

    def __init__(self) -> None:
        self._read: set[Path] = set()
        self._written: set[Path] = set()
        sys.addaudithook(self._hear)

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not isinstance(arguments[0], int):
            path, _, flags = arguments
            files = self._written if flags & (os.O_WRONLY | os.O_RDWR) else self._read
            files.add(Path(os.fsdecode(path)).absolute())

    def write(self, folder: Path) -> None:
        """Store the signatures, but for Python's installation and what the run itself made."""
        modules = (
            getattr(each, "__dict__", {}).get("__file__") for each in [*sys.modules.values()]
        )
        files = (self._read | {Path(name).absolute() for name in modules if name}) - self._written
        skipped = str(folder), sys.prefix, sys.base_prefix, "/proc", "/sys", "/dev"
        inputs = {
            str(file): signature(file)
            for file in sorted(files)
            if file.suffix != ".pyc" and not any(map(file.is_relative_to, skipped))
            if os.path.isfile(file)  # noqa: PTH113, as `Path.is_file` raises without permission
        }
        write_text(folder / _INPUTS_FILE, json.dumps(inputs))


def changed_input(folder: Path, signature_of: Callable[[Path], str] = signature) -> str | None:
    """Return a file that has changed since the run in this folder read it, if there is one."""
    try:
        inputs: dict[str, str] = json.loads((folder / _INPUTS_FILE).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return str(folder / _INPUTS_FILE)
    return next((name for name, old in inputs.items() if signature_of(Path(name)) != old), None)
