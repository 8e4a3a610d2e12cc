import logging
import tempfile

import pytest

from m22_flwr import M22Plus
from tests.flower.federation import APIS
from tests.flower.fleet import Clock
from tests.process import identify_as_server, logged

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


@pytest.fixture
def state_in_files(monkeypatch):
    """A node keeps even a small model in a file, as it does a large one."""
    monkeypatch.setattr("m22_flwr.flower.node.state.MOST_CONTEXT_BYTES", 1000)


@pytest.fixture
def spill(monkeypatch):
    """Call it, and the server keeps a round's replies on disk. It gives the files, as a list."""
    files = []

    def start(above=0):
        def opened(**options):
            files.append(open_file(**options))
            return files[-1]

        monkeypatch.setattr("m22_flwr.exchange.server.replies.restored.MOST_HELD_BYTES", above)
        monkeypatch.setattr("tempfile.TemporaryFile", opened)
        return files

    open_file = tempfile.TemporaryFile
    return start
