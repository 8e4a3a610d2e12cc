"""Run the project's app on a SuperLink and Ray of its own, with the counted client in its place."""

import json
import shutil
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path

import tomli_w

from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.launch import private_home, supervisor
from m22_flwr.experiment.launch.launcher import federation_config
from m22_flwr.experiment.runs.folder import RunFolder
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks.hardware import client_resources

_CLIENT = Path(__file__).with_name("counted_client.py")


@dataclass(frozen=True)
class Count:
    """One `fit`, as its client saw it. `card` is None if it put nothing on one."""

    round: int
    client: int
    bytes_down: int
    bytes_up: int
    card: str | None


def train(folder: RunFolder, settings: Settings) -> list[Count]:
    """Train the folder's run to its end, and return what the clients counted."""
    home = private_home.make_home()  # The supervisor removes it.
    run_config = settings.as_config()
    run_config.update(out=str(folder.path.resolve()), resume=True)
    app = private_home.write_app(home, run_config)
    _swap_client(app)
    command = [sys.executable, "-P", supervisor.__file__, str(home), str(app)]
    command += ["--federation-config", federation_config(settings)]
    environment = private_home.environment(home, client_resources(settings).threads)
    with (
        folder.log_file.open("ab") as log,
        subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, stdout=log, stderr=log
        ) as process,
    ):
        process.wait()  # Before its input closes, which would stop it.
    if not folder.finished:
        raise RunError(f"The run failed. Its log is {folder.log_file}.")
    counts = [Count(**json.loads(path.read_bytes())) for path in folder.path.glob("count-*.json")]
    return sorted(counts, key=lambda count: (count.round, count.client))


def _swap_client(app: Path) -> None:
    shutil.copy(_CLIENT, app)
    path = app / "pyproject.toml"
    project = tomllib.loads(path.read_text(encoding="utf-8"))
    project["tool"]["flwr"]["app"]["components"]["clientapp"] = f"{_CLIENT.stem}:app"
    path.write_text(tomli_w.dumps(project), encoding="utf-8")
