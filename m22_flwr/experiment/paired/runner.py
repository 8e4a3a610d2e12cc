"""Do the runs that are not finished, several at once, and go on when one fails."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, Protocol, TypeVar

from m22_flwr.experiment.errors import RunError

POLL_SECONDS = 0.2


class Job(Protocol):
    """One run."""

    @property
    def name(self) -> str:
        """Its name in the lines of progress."""

    @property
    def finished(self) -> bool:
        """Whether its result is stored."""

    @property
    def needs(self) -> Sequence["Job"]:
        """The jobs that must end before this one can start."""


class Process(Protocol):
    """A job in progress."""

    @property
    def ended(self) -> bool:
        """Whether it is over, finished or not."""

    def close(self) -> None:
        """Stop it, and wait until it is gone."""

    def failure(self) -> str:
        """Say why it has ended without a result."""


J = TypeVar("J", bound=Job)
P = TypeVar("P", bound=Process)


class Runner(ABC, Generic[J, P]):
    """Runs `jobs` in their order, `slots` at once. `say` gets the lines of progress."""

    def __init__(self, jobs: Sequence[J], slots: int, say: Callable[[str], None]) -> None:
        self.jobs, self.slots, self.say = jobs, slots, say
        self.waiting: list[J] = []
        self.running: dict[J, P] = {}
        #: The jobs that have failed, each with the reason.
        self.failures: dict[J, str] = {}

    @abstractmethod
    def start(self, job: J) -> P | None:
        """Start `job`, or raise `RunError`. Return None if there is nothing to wait for."""

    def announce(self) -> None:
        """Say what is about to be done."""
        total, left = len(self.jobs), len(self.waiting)
        self.say(f"{total} runs: {total - left} done before, {left} to do, {self.slots} at once")

    def watch(self, job: J, process: P) -> None:
        """Look at a job in progress, for the last time after it has ended."""

    def summary(self, job: J) -> str:
        """Return what is said of a job that has just finished."""
        return "finished"

    def work(self) -> None:
        """Return once every job has ended."""
        self.waiting = [job for job in self.jobs if not job.finished]
        self.announce()
        try:
            while self.waiting or self.running:
                self._start_what_can()
                time.sleep(POLL_SECONDS if self.running else 0)
                self._collect()
        finally:
            for process in self.running.values():
                process.close()

    def tell(self, job: J, news: str) -> None:
        """Say a line about `job`, after the count of those that have ended."""
        total = len(self.jobs)
        self.say(f"[{total - len(self.waiting) - len(self.running)}/{total}] {job.name}: {news}")

    def _start_what_can(self) -> None:
        for job in list(self.waiting):
            if len(self.running) >= self.slots:
                return
            if any(need in self.waiting or need in self.running for need in job.needs):
                continue
            try:
                process = self.start(job)
            except RunError as error:
                self.waiting.remove(job)
                self._fail(job, str(error))
                continue
            self.waiting.remove(job)
            if process:
                self.running[job] = process
            elif job.finished:
                self.tell(job, self.summary(job))

    def _collect(self) -> None:
        for job, process in list(self.running.items()):
            has_ended = process.ended
            self.watch(job, process)
            if has_ended:
                self.running.pop(job).close()
                if job.finished:
                    self.tell(job, self.summary(job))
                else:
                    self._fail(job, process.failure())

    def _fail(self, job: J, reason: str) -> None:
        self.failures[job] = reason
        self.tell(job, f"FAILED: {reason}")
