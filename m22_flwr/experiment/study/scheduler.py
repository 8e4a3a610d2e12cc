"""Keep the cores busy with a study's jobs, and go on when one fails."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.labels import format_duration
from m22_flwr.experiment.launch.launcher import POLL_SECONDS, Launch, lock_folder
from m22_flwr.experiment.runs.pace import Pace
from m22_flwr.experiment.study.estimate import study_seconds
from m22_flwr.experiment.study.index import IndexedRun, write_index
from m22_flwr.experiment.study.jobs import Job, JobList
from m22_flwr.experiment.study.plan import Study
from m22_flwr.experiment.tasks.hardware import available_cores, visible_gpus

# A generous guess at one run's processes, and at the copies of the model that they hold.
_BYTES_PER_RUN = {"ray": 3 * 10**9, "local": 10**9}
_BYTES_PER_VALUE = 150


class Scheduler:
    """Runs what a study's folder lacks.

    `say` receives a line for each thing that happens, and `show` the rounds done and in all.
    """

    def __init__(
        self,
        study: Study,
        folder: Path,
        say: Callable[[str], None],
        show: Callable[[int, int], None],
    ) -> None:
        if (folder / "run.json").exists():
            raise RunError(f"{folder} holds a single run: give the study a folder of its own")
        self._study, self._folder, self._say, self._show = study, folder, say, show
        cores = study.curves[0].settings.cores or available_cores()
        self._jobs = JobList(study, cores)
        largest = max(
            _BYTES_PER_RUN[job.settings.engine] + _BYTES_PER_VALUE * job.facts["float-values"]
            for job in self._jobs.all
        )
        self._slots = max(1, min(cores, psutil.virtual_memory().available // largest))
        self._waiting = list(self._jobs.all)
        self._running: dict[Job, Launch] = {}
        self._failed: list[Job] = []
        self._launched_at: dict[Job, float] = {}
        self._pace = Pace()

    def run(self) -> list[str]:
        """Run until every job has ended, and return the names of those that failed."""
        self._folder.mkdir(parents=True, exist_ok=True)
        lock = lock_folder(self._folder)
        try:
            self._skip_finished()
            rounds = self._rounds_left()
            while self._waiting or self._running:
                self._show(rounds - self._rounds_left(), rounds)
                self._start_what_can()
                time.sleep(POLL_SECONDS)
                self._watch()
        finally:
            for launch in self._running.values():
                launch.close()
            os.close(lock)
        return [job.name for job in self._failed]

    def _skip_finished(self) -> None:
        for job in self._jobs.all:
            with suppress(RunError):  # a control whose rate is not known yet
                job.locate(self._folder)
        self._waiting = [job for job in self._waiting if not job.finished]
        self._write_index()
        total, left = len(self._jobs.all), len(self._waiting)
        self._say(f"{total} runs: {total - left} done before, {left} to do, {self._slots} at once")
        if self._waiting:
            seconds = study_seconds(self._waiting, self._slots)
            self._say(f"That takes about {format_duration(seconds)}. Ctrl-C stops it at any time.")

    def _start_what_can(self) -> None:
        for job in list(self._waiting):
            if len(self._running) >= self._slots:
                return
            if any(need in self._waiting or need in self._running for need in job.needs):
                continue
            self._waiting.remove(job)
            try:
                job.locate(self._folder)
                folder = job.create(self._folder)
                self._write_index()
                if not job.finished:
                    self._running[job] = launch = Launch(folder, job.settings, self._gpu_for(job))
                    self._launched_at[job] = time.monotonic()
                    self._tell(job, f"starts at round {launch.rounds_done + 1}")
            except RunError as error:
                self._fail(job, str(error))

    def _gpu_for(self, job: Job) -> str | None:
        """Return the GPU with the fewest runs. A run that has the machine to itself gets all."""
        if self._slots == 1 or len(self._jobs.all) == 1:
            return None
        busy = [launch.gpu for launch in self._running.values()]
        return min(visible_gpus(job.settings), key=busy.count, default=None)

    def _watch(self) -> None:
        for job, launch in list(self._running.items()):
            ended = launch.ended
            for row in launch.new_rounds():
                if job in self._launched_at:
                    self._pace.add(time.monotonic() - self._launched_at.pop(job), first=True)
                else:
                    self._pace.add(row.seconds, first=False)
                progress = f"round {row.round}/{job.settings.rounds}, accuracy {row.accuracy:.1%}"
                self._tell(job, progress + self._time_left())
            if ended:
                self._running.pop(job).close()
                if job.finished:
                    self._tell(job, "finished")
                else:
                    self._fail(job, launch.failure())

    def _rounds_left(self) -> int:
        wanted = sum(job.settings.rounds for job in (*self._waiting, *self._running))
        return wanted - sum(launch.rounds_done for launch in self._running.values())

    def _time_left(self) -> str:
        seconds = self._pace.seconds_left(
            self._rounds_left(),
            starts=len(self._waiting) + len(self._launched_at.keys() & self._running.keys()),
            at_once=min(self._slots, len(self._waiting) + len(self._running)),
        )
        return "" if seconds is None else f"; about {format_duration(seconds)} left in all"

    def _fail(self, job: Job, reason: str) -> None:
        self._failed.append(job)
        self._tell(job, f"FAILED: {reason}")

    def _tell(self, job: Job, news: str) -> None:
        total = len(self._jobs.all)
        self._say(f"[{total - len(self._waiting) - len(self._running)}/{total}] {job.name}: {news}")

    def _write_index(self) -> None:
        entries = []
        for curve in self._study.curves:
            for seed in self._study.seeds:
                folder = self._jobs.of[curve.title, seed].folder
                name = folder.path.name if folder else None
                entries.append(IndexedRun(curve.panel, curve.name, seed, name))
        write_index(self._folder, self._study.title, entries)
