"""The time that coding takes, for the ledger and the log."""

import time


class Stopwatch:
    """Adds up the `seconds` of each `with` block."""

    seconds = 0.0

    def __enter__(self) -> None:
        self._start = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self.seconds += time.perf_counter() - self._start
