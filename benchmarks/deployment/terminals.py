"""Shell commands in a private home, as a reader of the guide would type them."""

import contextlib
import os
import socket
import subprocess
import sysconfig
import time
from collections.abc import Callable
from pathlib import Path
from typing import Self

import psutil

ROOT = Path(__file__).resolve().parents[2]
PATIENCE_SECONDS = 600


class CommandError(Exception):
    """A command ended, or took too long, without doing its job. The message has its output."""


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Terminal:
    """One running command. Leaving the `with` block kills it and all that it started."""

    def __init__(self, command: str, home: Path, name: str) -> None:
        environment = {k: v for k, v in os.environ.items() if not k.startswith("FLWR_")} | {
            "HOME": str(home),
            "PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]]),
            "FLWR_TELEMETRY_ENABLED": "0",
            "FLWR_DISABLE_UPDATE_CHECK": "1",
            "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
            "NO_PROXY": "*",
            "no_proxy": "*",
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
            "PYTHONPATH": str(ROOT),
            "PYTHONUNBUFFERED": "1",
        }
        self._log = home / f"{name}.log"
        with self._log.open("wb") as log:
            self._process = psutil.Popen(
                ["bash", "-ec", command],
                cwd=home,
                env=environment,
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
                raise CommandError(f"The command {self._log.stem!r} {problem}:\n{self.output}")
            self._note_descendants()
            time.sleep(0.2)

    def exit_code(self, patience: float = PATIENCE_SECONDS) -> int:
        self.wait_until(lambda: self._process.poll() is not None, patience)
        return int(self._process.returncode)

    def cpu_seconds(self) -> float:
        """Of the command and all that it has started so far."""
        total = 0.0
        for process in (self._process, *self._process.children(recursive=True)):
            with contextlib.suppress(psutil.NoSuchProcess):
                times = process.cpu_times()
                total += times.user + times.system + times.children_user + times.children_system
        return total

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
