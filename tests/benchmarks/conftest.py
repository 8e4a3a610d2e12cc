import logging

import pytest

from tests.tiny_tasks import data_dir, encoder, language_model, tiny_tasks  # noqa: F401


@pytest.fixture(autouse=True)
def _process_left_alone(caplog, monkeypatch):
    """A benchmark quietens Flower's log, which `caplog` undoes, and tunes the allocator."""
    for logger in ("flwr", "flwr.m22"):
        caplog.set_level(logging.INFO, logger)
    monkeypatch.setattr("benchmarks.tasks.node.prepare_process", lambda: None)
    monkeypatch.setattr("benchmarks.secure.prepare_process", lambda: None)
