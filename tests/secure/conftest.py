import logging

import pytest

from tests.secure.federation import identify_as_server


@pytest.fixture(autouse=True)
def _private_process(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    identify_as_server(monkeypatch)


@pytest.fixture
def log():
    """All that M22 logs, as a list that grows."""
    lines, handler, logger = [], logging.Handler(), logging.getLogger("flwr.m22")
    handler.emit = lambda record: lines.append(record.getMessage())
    before = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    yield lines
    logger.setLevel(before)
    logger.removeHandler(handler)
