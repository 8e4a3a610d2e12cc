"""The tasks' runs for the runner of studies. Several commands may share one folder."""

import gc
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from filelock import FileLock, Timeout

from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.federation import federate
from benchmarks.tasks.results import Run, load, path_of, save
from benchmarks.tasks.training import prepare_process
from m22_flwr import M22Error
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.paired.runner import Runner


@dataclass(frozen=True, kw_only=True)
class Job:
    run: Run
    out: Path
    data_dir: Path
    encoder: str
    verbose: bool
    test_every: int
    needs: tuple[()] = ()

    @property
    def name(self) -> str:
        return self.run.name

    @property
    def finished(self) -> bool:
        return path_of(self.run, self.out).exists()

    def perform(self) -> None:
        prepare_process()
        logging.getLogger("flwr").setLevel(logging.ERROR)
        logging.getLogger("flwr.m22").setLevel(logging.DEBUG if self.verbose else logging.WARNING)
        for handler in logging.getLogger("flwr").handlers if self.verbose else ():
            handler.setLevel(logging.DEBUG)
        result = federate(
            self.run, data_dir=self.data_dir, encoder=self.encoder, test_every=self.test_every
        )
        save(result, self.out)
        gc.collect()


class _Process:
    """A job in a process of its own. The `claim` ends with it."""

    def __init__(self, job: Job, claim: FileLock) -> None:
        self._claim, self._process = claim, get_context("spawn").Process(target=job.perform)
        self._process.start()

    @property
    def ended(self) -> bool:
        return not self._process.is_alive()

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._claim.release()

    def failure(self) -> str:
        return f"its process ended with the code {self._process.exitcode}"


class _TaskRunner(Runner[Job, _Process]):
    """With one slot, the runs are done in this process, which then imports torch only once."""

    def start(self, job: Job) -> _Process | None:
        claims = job.out / ".claims"
        claims.mkdir(parents=True, exist_ok=True)
        (claims / ".gitignore").write_text("*\n")
        claim = FileLock(claims / job.name)
        try:
            claim.acquire(blocking=False)
        except Timeout:
            self.tell(job, "under way in another process")
            return None
        if job.finished:
            claim.release()
            return None
        self.tell(job, "starts")
        if self.slots > 1:
            return _Process(job, claim)
        try:
            job.perform()
        except (BenchmarkError, M22Error, OSError) as error:
            raise RunError(str(error)) from error
        finally:
            claim.release()
        return None

    def summary(self, job: Job) -> str:
        result = load(path_of(job.run, job.out))
        up, down = result.bits("up"), result.bits("down")
        return (
            f"accuracy {result.accuracy:.2%}, loss {result.loss:.4f}, "
            f"{up:.3g} bits up, {down:.3g} down, {up + down:.3g} together, "
            f"{len(result.warnings)} warnings, {result.cpu_seconds:.0f} s"
        )


def work(jobs: Sequence[Job], slots: int) -> None:
    """Do each job that is neither finished nor under way."""
    runner = _TaskRunner(list(dict.fromkeys(jobs)), slots, partial(print, flush=True))
    runner.work()
    if runner.failures:
        job, reason = next(iter(runner.failures.items()))
        raise BenchmarkError(f"{len(runner.failures)} runs failed, first {job.name}: {reason}")
