"""Shell commands in a private home, as a reader of the guide would type them."""

import contextlib
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Self

import psutil

from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.launch.private_home import environment

ROOT = Path(__file__).resolve().parents[2]
PATIENCE_SECONDS = 600


class Terminal:
    """One running command. Leaving the `with` block kills it and all that it started."""

    def __init__(self, command: str, home: Path, name: str) -> None:
        private = environment(home, threads=1) | {"PYTHONPATH": str(ROOT)}
        # A user's processes have glibc's own settings, which differ in time and in memory.
        private = {key: value for key, value in private.items() if not key.startswith("MALLOC_")}
        self._log = home / f"{name}.log"
        with self._log.open("wb") as log:
            self._process = psutil.Popen(
                ["bash", "-ec", command],
                cwd=home,
                env=private,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._descendants: set[psutil.Process] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def output(self) -> str:
        return self._log.read_text(encoding="utf-8", errors="replace")

    def wait_until(self, condition: Callable[[], bool], patience: float = PATIENCE_SECONDS) -> None:
        """Wait for `condition`, and fail with the output if the command ends without it."""
        deadline = time.monotonic() + patience
        while True:
            running = self._process.poll() is None
            if condition():
                return
            if not running or time.monotonic() > deadline:
                problem = f"still runs after {patience:g} s" if running else "ended too soon"
                raise RunError(f"The command {self._log.stem!r} {problem}:\n{self.output}")
            self._note_descendants()
            time.sleep(0.2)

    def exit_code(self, patience: float = PATIENCE_SECONDS) -> int:
        self.wait_until(lambda: self._process.poll() is not None, patience)
        return int(self._process.returncode)

    def kill(self) -> None:
        """As a power cut would: no process gets to say goodbye."""
        self._note_descendants()
        processes = [self._process, *self._descendants]
        for process in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        self._process.wait()

    def _note_descendants(self) -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            self._descendants.update(self._process.children(recursive=True))
