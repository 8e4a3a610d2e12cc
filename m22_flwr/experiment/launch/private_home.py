"""A run's private, temporary home: the Flower app to run, and the environment to run it in."""

import os
import shutil
import site
import sysconfig
import tempfile
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

import tomli_w

from m22_flwr.experiment.settings import Scalar
from m22_flwr.experiment.tasks.data import cache_home

_PACKAGE = Path(__file__).parents[2]

# Ray puts Unix sockets about 70 characters below this folder, and 103 is their limit.
_LONGEST_TEMP_DIR = 18

_ENVIRONMENT = {
    # Talk to loopback only.
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_ADDRESS": "local",
    "NO_PROXY": "*",
    "no_proxy": "*",
    # On a busy machine, a slow process is not a dead one.
    "RAY_raylet_start_wait_time_s": "600",
    "RAY_worker_register_timeout_seconds": "600",
    "RAY_agent_register_timeout_ms": "600000",
    "RAY_health_check_failure_threshold": "100",
    # glibc would hand each batch's activations back to the kernel, and fault them in again.
    "MALLOC_TRIM_THRESHOLD_": str(1 << 30),
    "MALLOC_MMAP_THRESHOLD_": str(1 << 30),
    "PYTHONUNBUFFERED": "1",
    "PYTHONIOENCODING": "utf-8",
    "NO_COLOR": "1",
}


def make_home() -> Path:
    """Make a home folder that only this user can read."""
    short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_TEMP_DIR
    home = Path(tempfile.mkdtemp(prefix="m22-", dir=None if short else "/tmp"))
    # Without this file, Ray asks three cloud metadata services where it is running.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return home


def write_app(home: Path, run_config: Mapping[str, Scalar]) -> Path:
    """Write a Flower app whose defaults are `run_config`, and return its folder.

    Flower refuses an override that the app does not declare, and a user's codec may have any keys.
    """
    app = home / "m22-flwr"
    sources = _PACKAGE / "_app"  # where a wheel has them
    for name in ("server_app", "client_app"):
        source = (sources if sources.is_dir() else _PACKAGE.parent) / name
        shutil.copytree(source, app / name, ignore=shutil.ignore_patterns("__pycache__"))
    write_project(app, "server_app:app", "client_app:app", run_config)
    return app


def write_project(app: Path, server: str, client: str, run_config: Mapping[str, Scalar]) -> None:
    """Write the pyproject.toml that makes this folder a Flower app."""
    project = {"name": app.name, "version": version("m22-flwr"), "license": "Apache-2.0"}
    project["description"] = "One run of m22-flwr"
    components = {"serverapp": server, "clientapp": client}
    flower = {"publisher": "m22", "components": components, "config": dict(run_config)}
    with (app / "pyproject.toml").open("wb") as file:
        tomli_w.dump({"project": project, "tool": {"flwr": {"app": flower}}}, file)


def environment(home: Path, threads: int) -> dict[str, str]:
    """Return the environment of Flower's and Ray's processes."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("FLWR_")}
    private = dict.fromkeys(("HOME", "TMPDIR", "RAY_TMPDIR", "MPLCONFIGDIR"), str(home))
    pools = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    scripts = [sysconfig.get_path("scripts"), os.environ.get("PATH", os.defpath)]
    return {
        **inherited,
        **_ENVIRONMENT,
        **private,
        **dict.fromkeys(pools, str(threads)),
        "FLWR_HOME": str(home / ".flwr"),
        "PATH": os.pathsep.join(scripts),
        # These two would move with HOME.
        "XDG_CACHE_HOME": str(cache_home()),
        "PYTHONUSERBASE": site.getuserbase(),
    }
