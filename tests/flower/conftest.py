import logging
import subprocess
import sys
import zipfile
from importlib import import_module
from io import BytesIO
from pathlib import Path
from types import SimpleNamespace

import pytest

from m22_flwr import M22Plus
from tests.flower.federation import APIS
from tests.flower.fleet import Clock
from tests.process import identify_as_server, logged

TESTS = Path(__file__).parents[1]
RELEASES = [path.stem for path in sorted((TESTS / "released").glob("*.json"))]
HARM = "too wrong for training to repair"


@pytest.fixture(autouse=True)
def _task_identity(monkeypatch):
    identify_as_server(monkeypatch)


@pytest.fixture(params=APIS)
def api(request):
    return request.param


@pytest.fixture(params=["message", "legacy-client"])
def two_apis(request):
    """For what does not depend on whether a node uses the mod or the client wrapper."""
    return request.param


@pytest.fixture(params=[None, M22Plus(rate=2)], ids=["whole", "downlink"])
def downlink(request):
    return request.param


@pytest.fixture(autouse=True)
def _private_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture(scope="session", params=RELEASES)
def released(request, tmp_path_factory):
    """The package as it was released, from the repository's history, beside today's."""
    command = ["git", "archive", "--format=zip", request.param, "m22_flwr"]
    try:
        archive = subprocess.check_output(command, cwd=TESTS.parent)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"needs a clone that has the commit {request.param}")
    folder = tmp_path_factory.mktemp("released")
    with zipfile.ZipFile(BytesIO(archive)) as files:
        files.extractall(folder)

    def unload():
        return {n: sys.modules.pop(n) for n in list(sys.modules) if n.split(".")[0] == "m22_flwr"}

    ours = unload()
    sys.path.insert(0, str(folder))
    try:
        library = import_module("m22_flwr")
        # A release may load a name on first use, and would by then find today's modules.
        names = {name: getattr(library, name) for name in library.__all__}
        return SimpleNamespace(commit=request.param, **names)
    except ModuleNotFoundError as error:
        if error.name.split(".")[0] not in ("constriction", "flwr"):
            raise
        pytest.skip(f"the release {request.param} needs {error.name}")
    finally:
        sys.path.remove(str(folder))
        unload()
        sys.modules.update(ours)


@pytest.fixture
def warnings():
    """The warnings that M22 logs, but for those of harm, as a list that grows."""
    yield from logged(logging.WARNING, lambda line: HARM not in line)


@pytest.fixture
def harms():
    """The warnings that a tensor arrives too wrong."""
    yield from logged(logging.WARNING, lambda line: HARM in line)


@pytest.fixture
def log():
    """All that M22 logs."""
    yield from logged(logging.INFO, bool)


@pytest.fixture
def clock(monkeypatch):
    """The time that M22 reads and sleeps by. Give it to a `Fleet`."""
    clock = Clock()
    monkeypatch.setattr("m22_flwr.exchange.server.table.time", clock)
    monkeypatch.setattr("m22_flwr.flower.server.grid.time", clock)
    return clock
