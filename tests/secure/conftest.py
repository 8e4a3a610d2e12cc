import logging

import pytest

from tests.process import identify_as_server, logged


@pytest.fixture(autouse=True)
def _private_process(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    identify_as_server(monkeypatch)


@pytest.fixture
def log():
    """All that M22 logs, as a list that grows."""
    yield from logged(logging.INFO, bool)
