"""Shell commands in a private home, as a reader of the guide would type them."""

import contextlib
import os
import socket
import subprocess
import sysconfig
import time

import psutil

PATIENCE_SECONDS = 600


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Terminal:
    """One running command. Leaving the `with` block kills it and all that it started."""

    def __init__(self, command, home, name):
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
        self._descendants = set()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def output(self):
        return self._log.read_text(encoding="utf-8", errors="replace")

    def wait_until(self, condition):
        """Wait for `condition`, and fail with the output if the command ends without it."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            running = self._process.poll() is None
            if condition():
                return
            assert running, self.output
            assert time.monotonic() < deadline, self.output
            self._note_descendants()
            time.sleep(0.2)

    def exit_code(self):
        self.wait_until(lambda: self._process.poll() is not None)
        return self._process.returncode

    def kill(self):
        """As a power cut would: no process gets to say goodbye."""
        self._note_descendants()
        processes = [self._process, *self._descendants]
        for process in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        self._process.wait()

    def _note_descendants(self):
        with contextlib.suppress(psutil.NoSuchProcess):
            self._descendants.update(self._process.children(recursive=True))
