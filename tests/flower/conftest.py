import logging

import pytest
from flwr.supercore.task_identity import TaskIdentity

from tests.flower.federation import APIS


@pytest.fixture(autouse=True)
def _task_identity(monkeypatch):
    """Flower builds a Message only inside a task."""
    for name in ("_run_id", "_node_id", "_task_id"):
        monkeypatch.setattr(TaskIdentity, name, 1)


@pytest.fixture(params=APIS)
def api(request):
    return request.param


@pytest.fixture
def warnings():
    """The warnings that M22 logs, as a list that grows."""
    lines = []
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: lines.append(record.getMessage())
    logger = logging.getLogger("flwr.m22")
    logger.addHandler(handler)
    yield lines
    logger.removeHandler(handler)
