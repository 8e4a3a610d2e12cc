"""The tasks' runs, as jobs for the runner of studies and checks."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from benchmarks.common import require
from benchmarks.tasks import node
from benchmarks.tasks.federation import results_of
from benchmarks.tasks.runs import Run
from m22_flwr.experiment.paired.runner import Runner
from m22_flwr.experiment.report.results import Result
from m22_flwr.experiment.tables import write_table


@dataclass(frozen=True)
class Job:
    run: Run
    out: Path
    data_dir: Path
    test_every: int | None = None
    verbose: bool = False
    needs: tuple[()] = ()

    @property
    def name(self) -> str:
        return self.run.name

    @property
    def finished(self) -> bool:
        return self.run.file_in(self.out).exists()

    def perform(self) -> None:
        node.prepare_process()
        logging.getLogger("flwr").setLevel(logging.ERROR)
        logging.getLogger("flwr.m22").setLevel(logging.DEBUG if self.verbose else logging.WARNING)
        for handler in logging.getLogger("flwr").handlers if self.verbose else ():
            handler.setLevel(logging.DEBUG)
        self.out.mkdir(parents=True, exist_ok=True)
        results = results_of(self.run, self.data_dir, self.test_every)
        write_table(self.run.file_in(self.out), Result, results)


class _Process:
    def __init__(self, job: Job) -> None:
        self._process = get_context("spawn").Process(target=job.perform)
        self._process.start()

    @property
    def ended(self) -> bool:
        return not self._process.is_alive()

    def close(self) -> None:
        self._process.kill()
        self._process.join()

    def failure(self) -> str:
        return f"its process ended with the code {self._process.exitcode}"


class _TaskRunner(Runner[Job, _Process]):
    """With one slot, the runs are done in this process, which then imports torch only once."""

    def start(self, job: Job) -> _Process | None:
        self.tell(job, "starts")
        if self.slots > 1:
            return _Process(job)
        job.perform()
        return None


def work(jobs: Sequence[Job], slots: int) -> None:
    """Do each job that is not finished."""
    runner = _TaskRunner(list(dict.fromkeys(jobs)), slots, partial(print, flush=True))
    runner.work()
    failed = [f"{job.name}: {reason}" for job, reason in runner.failures.items()]
    require(not failed, "\n".join(["These runs failed:", *failed]))
