"""The package's logger."""

import logging

from m22_flwr.errors import CodecError

# Under this name the lines reach the run's log, which is all that a user of a SuperLink sees.
logger = logging.getLogger("flwr.m22")

_LONGEST_LINE = 400


class Once:
    """Logs one line for each topic, however often it comes up in a run."""

    def __init__(self) -> None:
        self._topics: set[object] = set()

    def log(self, topic: object, level: int, text: str, *values: object) -> None:
        if topic not in self._topics:
            self._topics.add(topic)
            logger.log(level, text, *values)


def log_traceback(error: Exception) -> None:
    """Before `error` becomes a line of text. A codec's author needs to see where it was raised."""
    if isinstance(error, CodecError):
        logger.warning("M22: %s", error, exc_info=error.__cause__)


def one_line(text: str) -> str:
    """A node's text made fit for a log and a table. A traceback has its cause at the end."""
    text = " ".join(text[-4 * _LONGEST_LINE :].split())
    text = text.rpartition("ClientAppException occurred. Message: ")[2]  # As Ray's actors put it.
    text = "".join(character for character in text if character.isprintable())
    return text if len(text) <= _LONGEST_LINE else "..." + text[3 - _LONGEST_LINE :]
