"""A study's jobs for the runner: their folders, their GPUs and the time that is left."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.labels import format_duration
from m22_flwr.experiment.launch.launcher import Launch, lock_folder
from m22_flwr.experiment.paired.runner import Runner
from m22_flwr.experiment.runs.pace import Pace
from m22_flwr.experiment.study.estimate import study_seconds
from m22_flwr.experiment.study.index import IndexedRun, write_index
from m22_flwr.experiment.study.jobs import Job, JobList
from m22_flwr.experiment.study.plan import Study
from m22_flwr.experiment.tasks.hardware import available_cores, visible_gpus

# A generous guess at one run's processes, and at the copies of the model that they hold.
_BYTES_PER_RUN = {"ray": 3 * 10**9, "local": 10**9}
_BYTES_PER_VALUE = 150


class Scheduler(Runner[Job, Launch]):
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
        self._study, self._folder, self._show = study, folder, show
        cores = study.curves[0].settings.cores or available_cores()
        self._jobs = JobList(study, cores)
        largest = max(
            _BYTES_PER_RUN[job.settings.engine] + _BYTES_PER_VALUE * job.facts["float-values"]
            for job in self._jobs.all
        )
        slots = max(1, min(cores, psutil.virtual_memory().available // largest))
        super().__init__(self._jobs.all, slots, say)
        self._launched_at: dict[Job, float] = {}
        self._pace, self._rounds = Pace(), 0

    def run(self) -> list[str]:
        """Run until every job has ended, and return the names of those that failed."""
        self._folder.mkdir(parents=True, exist_ok=True)
        lock = lock_folder(self._folder)
        try:
            for job in self.jobs:
                with suppress(RunError):  # a control whose rate is not known yet
                    job.locate(self._folder)
            self._write_index()
            self.work()
        finally:
            os.close(lock)
        return [job.name for job in self.failures]

    def announce(self) -> None:
        super().announce()
        if self.waiting:
            seconds = study_seconds(self.waiting, self.slots)
            self.say(f"That takes about {format_duration(seconds)}. Ctrl-C stops it at any time.")
            self._rounds = self._rounds_left()
            self._show(0, self._rounds)

    def start(self, job: Job) -> Launch | None:
        job.locate(self._folder)
        folder = job.create(self._folder)
        self._write_index()
        if job.finished:
            return None
        launch = Launch(folder, job.settings, self._gpu_for(job))
        self._launched_at[job] = time.monotonic()
        self.tell(job, f"starts at round {launch.rounds_done + 1}")
        return launch

    def watch(self, job: Job, process: Launch) -> None:
        for row in process.new_rounds():
            if job in self._launched_at:
                self._pace.add(time.monotonic() - self._launched_at.pop(job), first=True)
            else:
                self._pace.add(row.seconds, first=False)
            progress = f"round {row.round}/{job.settings.rounds}, accuracy {row.accuracy:.1%}"
            self.tell(job, progress + self._time_left())
        self._show(self._rounds - self._rounds_left(), self._rounds)

    def _gpu_for(self, job: Job) -> str | None:
        """Return the GPU with the fewest runs. A run that has the machine to itself gets all."""
        if self.slots == 1 or len(self.jobs) == 1:
            return None
        busy = [launch.gpu for launch in self.running.values()]
        return min(visible_gpus(job.settings), key=busy.count, default=None)

    def _rounds_left(self) -> int:
        wanted = sum(job.settings.rounds for job in (*self.waiting, *self.running))
        return wanted - sum(launch.rounds_done for launch in self.running.values())

    def _time_left(self) -> str:
        seconds = self._pace.seconds_left(
            self._rounds_left(),
            starts=len(self.waiting) + len(self._launched_at.keys() & self.running.keys()),
            at_once=min(self.slots, len(self.waiting) + len(self.running)),
        )
        return "" if seconds is None else f"; about {format_duration(seconds)} left in all"

    def _write_index(self) -> None:
        entries = []
        for curve in self._study.curves:
            for seed in self._study.seeds:
                folder = self._jobs.of[curve.title, seed].folder
                name = folder.path.name if folder else None
                entries.append(IndexedRun(curve.panel, curve.name, seed, name))
        write_index(self._folder, self._study.title, entries)
