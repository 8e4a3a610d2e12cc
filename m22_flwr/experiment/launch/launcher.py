"""Start the engine for one run folder, and watch the folder fill."""

import fcntl
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Self

import numpy as np

from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.launch import private_home
from m22_flwr.experiment.runs.folder import RoundRow, RunFolder
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks.hardware import VISIBLE_GPUS, client_resources

POLL_SECONDS = 0.5

_SUPERVISOR = Path(__file__).with_name("supervisor.py")
_LOCAL_ENGINE = f"{__package__}.local_engine"
_LOCK_PATIENCE_SECONDS = 10  # enough for the supervisor of a killed launcher to clean up
_LOG_LINES_SHOWN = 15


class Launch:
    """A run in progress, from its folder's last checkpoint. Closing it stops all it started.

    With a `gpu`, as `visible_gpus` names it, the run sees that one alone.
    """

    def __init__(self, folder: RunFolder, settings: Settings, gpu: str | None = None) -> None:
        self.folder, self.gpu = folder, gpu
        lock = lock_folder(folder.path)
        try:
            self.rounds_done = folder.rewind()
            self._supervisor = _start_supervisor(folder, settings, gpu, lock)
        finally:
            os.close(lock)  # the supervisor's copy holds it until the last process is gone

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def ended(self) -> bool:
        """Whether the run is over. Flower's exit code cannot tell how: it is 0 after a failure."""
        return self.folder.finished or self._supervisor.poll() is not None

    def new_rounds(self) -> list[RoundRow]:
        """Return the rounds that were done since the last call."""
        new = self.folder.rounds()[self.rounds_done :]
        self.rounds_done += len(new)
        return new

    def close(self) -> None:
        """Stop the run's processes, and wait until they are gone."""
        self._supervisor.communicate()
        if self.folder.finished:
            self.folder.checkpoint_file.unlink(missing_ok=True)

    def failure(self) -> str:
        """Say why a run that ended is not finished."""
        if self.folder.error_file.exists():
            return self.folder.error_file.read_text(encoding="utf-8").strip()
        lines = self.folder.log_file.read_text(encoding="utf-8", errors="replace").splitlines()
        return "\n  ".join(["Flower stopped early. Its last words:", *lines[-_LOG_LINES_SHOWN:]])


def lock_folder(path: Path) -> int:
    """Return a descriptor that keeps other m22 commands out of `path` for as long as it is open."""
    lock = os.open(path / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    deadline = time.monotonic() + _LOCK_PATIENCE_SECONDS
    while True:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                os.close(lock)
                raise RunError(f"another m22 command is still running in {path}") from None
            time.sleep(POLL_SECONDS)
        else:
            return lock


def federation_config(settings: Settings, gpus: int | None = None) -> str:
    """Return the `--federation-config` that places the clients."""
    resources = client_resources(settings, gpus)
    # The share travels as a float32. Rounded up, as 0.2 would be, one client fewer would fit.
    share = np.float32(resources.client_gpus)
    if float(share) > resources.client_gpus:
        share = np.nextafter(share, np.float32(0))
    return (
        f"num-supernodes={settings.clients} "
        f"client-resources-num-cpus={resources.threads} "
        f"client-resources-num-gpus={float(share)} "
        f"init-args-num-cpus={resources.workers * resources.threads} "
        f"init-args-num-gpus={resources.gpus}"  # Ray's own count may not be torch's
    )


def _start_supervisor(
    folder: RunFolder, settings: Settings, gpu: str | None, lock: int
) -> subprocess.Popen[bytes]:
    home = private_home.make_home()
    try:
        run_config = settings.as_config()
        run_config.update(out=str(folder.path.resolve()), resume=True)
        app = private_home.write_app(home, run_config)
        if settings.engine == "local":
            arguments = [
                "--",
                sys.executable,
                "-P",
                "-m",
                _LOCAL_ENGINE,
                str(app),
                str(settings.clients),
            ]
        else:
            placement = federation_config(settings, None if gpu is None else 1)
            arguments = [str(app), "--federation-config", placement]
        environment = private_home.environment(home, client_resources(settings).threads)
        if gpu is not None:
            environment[VISIBLE_GPUS] = gpu
        with folder.log_file.open("ab") as log:
            return subprocess.Popen(
                [sys.executable, "-P", str(_SUPERVISOR), str(home), *arguments],
                env=environment,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                pass_fds=[lock],
                start_new_session=True,
            )
    except BaseException:
        shutil.rmtree(home, ignore_errors=True)
        raise
