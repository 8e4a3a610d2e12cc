"""Run one `flwr run` on a SuperLink of its own, and leave no process or temporary file behind.

    launcher ──pipe── supervisor ─┬─ flwr run
                                  └─ SuperLink ── SuperExec ── simulation ── Ray

Flower and Ray detach their processes, so a signal to the launcher's group would miss them, and a
launcher that is killed outright cannot clean up at all. So this small process, in a session of
its own, does it: as soon as `flwr run` ends, or its standard input closes. The kernel closes that
pipe however the launcher dies.

It runs as a script, `supervisor.py HOME FLWR_RUN_ARGUMENT…`, and imports nothing heavy. The local
engine needs no SuperLink: `supervisor.py HOME -- COMMAND…` looks after that command alone.
"""

import contextlib
import ctypes
import select
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

_PR_SET_CHILD_SUBREAPER = 36
_STARTUP_SECONDS = 600


class _Supervisor:
    def __init__(self) -> None:
        self._seen: set[psutil.Process] = set()
        self._signalled = False
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda *_: setattr(self, "_signalled", True))
        if sys.platform == "linux":  # orphans become our children, so none can slip away
            ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)

    def run(self, home: Path, arguments: list[str]) -> None:
        if arguments[0] == "--":
            self._wait(_start(arguments[1:]))
            return
        port = free_port()
        (home / ".flwr").mkdir()
        (home / ".flwr" / "config.toml").write_text(
            f'[superlink]\ndefault = "m22"\n\n[superlink.m22]\naddress = "127.0.0.1:{port}"\n'
            "insecure = true\n"
        )
        address = ["--host", "127.0.0.1", "--port", str(port)]
        link = _start(["flower-superlink", "--insecure", "--simulation", *address])
        deadline = time.monotonic() + _STARTUP_SECONDS
        while not listens(port):
            if time.monotonic() > deadline:
                sys.exit("The SuperLink did not start.")
            if not self._goes_on(link):
                return
        self._wait(link, _start(["flwr", "run", *arguments, "--stream"]))

    def kill_all(self) -> None:
        """Kill rather than ask: results are written atomically, and the rest is temporary."""
        while alive := [process for process in self._descendants() if process.is_running()]:
            for process in alive:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            psutil.wait_procs(alive, timeout=1)

    def _wait(self, *needed: subprocess.Popen[bytes]) -> None:
        while self._goes_on(*needed):
            pass

    def _goes_on(self, *needed: subprocess.Popen[bytes]) -> bool:
        launcher_gone, _, _ = select.select([sys.stdin], [], [], 0.5)
        if sys.platform != "linux":
            self._descendants()  # remember them now, while their parents live
        return not (launcher_gone or self._signalled) and all(p.poll() is None for p in needed)

    def _descendants(self) -> set[psutil.Process]:
        self._seen.update(psutil.Process().children(recursive=True))
        return self._seen


def _start(command: list[str]) -> subprocess.Popen[bytes]:
    return subprocess.Popen(command, stdin=subprocess.DEVNULL)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


if __name__ == "__main__":
    supervisor = _Supervisor()
    try:
        supervisor.run(Path(sys.argv[1]), sys.argv[2:])
    finally:
        supervisor.kill_all()
        shutil.rmtree(sys.argv[1], ignore_errors=True)
