"""What a test sets up in its process: the server's identity, and a reader of M22's log."""

import logging
from contextlib import suppress


def identify_as_server(monkeypatch):
    """A Flower that has task identities builds a Message only inside a task."""
    with suppress(ImportError):
        from flwr.supercore.task_identity import TaskIdentity

        for name in ("_run_id", "_node_id", "_task_id"):
            monkeypatch.setattr(TaskIdentity, name, 1)


def logged(level, is_wanted):
    lines = []
    handler = logging.Handler(level)
    handler.emit = lambda record: (
        is_wanted(record.getMessage()) and lines.append(record.getMessage())
    )
    logger = logging.getLogger("flwr.m22")
    before = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    yield lines
    logger.setLevel(before)
    logger.removeHandler(handler)
