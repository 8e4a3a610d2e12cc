"""What a run is, what it measured, and its file."""

import json
import math
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Literal

from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.methods import ADAPTIVE_BASE, ADAPTIVE_BOTH, has_base, links
from benchmarks.tasks.recipes import RECIPES, WITH_BASE, Recipe
from benchmarks.tasks.strategies import STRATEGIES
from m22_flwr.experiment.files import write_text

VERSION = 1


@dataclass(frozen=True)
class Run:
    """Runs that differ only in `method` have the same model, nodes and batches."""

    task: str
    method: str
    seed: int
    strategy: str = "fedavg"
    server_lr: float = 1.0
    #: Holds the learning rate of a task in which it would otherwise fall.
    constant_lr: bool = False
    #: How many times the task's own rounds are run.
    rounds_factor: int = 1

    def __post_init__(self) -> None:
        links(self.method)
        for value, known in ((self.task, RECIPES), (self.strategy, STRATEGIES)):
            if value not in known:
                raise BenchmarkError(f"{value!r} is not one of {', '.join(known)}.")
        if self.seed < 0:
            raise BenchmarkError(f"A seed is 0 or more, not {self.seed}.")
        if not 0 < self.server_lr < math.inf:
            raise BenchmarkError(f"A server learning rate is above 0, not {self.server_lr}.")
        if self.server_lr != 1 and self.strategy != "fedavg":
            raise BenchmarkError(f"--server-lr is for fedavg. Leave it out for {self.strategy}.")
        if self.rounds_factor < 1:
            raise BenchmarkError(f"--rounds-factor is 1 or more, not {self.rounds_factor}.")
        if has_base(self.method) and self.task not in WITH_BASE:
            raise BenchmarkError(
                f"{self.task} has no pretrained base for {ADAPTIVE_BASE}. "
                f"Use {ADAPTIVE_BOTH}, or one of the tasks {', '.join(WITH_BASE)}."
            )

    @property
    def recipe(self) -> Recipe:
        """The task's recipe, with this run's changes."""
        recipe = RECIPES[self.task]
        return replace(
            recipe,
            rounds=recipe.rounds * self.rounds_factor,
            constant_lr=recipe.constant_lr or self.constant_lr,
        )

    @property
    def name(self) -> str:
        """The stem of its file."""
        task = self.task
        if self.constant_lr:
            task += "-constant"
        if self.rounds_factor != 1:
            task += f"-x{self.rounds_factor}"
        server = self.strategy + ("" if self.server_lr == 1 else f"-lr{self.server_lr:g}")
        return f"{task}_{server}_{self.method.replace(':', '-')}_seed{self.seed}"


@dataclass(frozen=True)
class Round:
    """The bytes of all messages in a round, the partitions that trained, and their codecs."""

    uplink_bytes: int
    downlink_bytes: int
    nodes: list[int]
    codecs: list[str]
    #: How many of the round's ledger entries have each value of `downlink`.
    downlinks: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Result:
    """A finished run. `values` counts the floating-point values of the model that travels."""

    run: Run
    accuracy: float
    loss: float
    values: int
    cpu_seconds: float
    warnings: list[str]
    rounds: list[Round]

    def bits(self, direction: Literal["up", "down"]) -> float:
        """Bits per value and training, over the whole run, first contact included."""
        size = sum(r.uplink_bytes if direction == "up" else r.downlink_bytes for r in self.rounds)
        trainings = sum(len(r.nodes) for r in self.rounds)
        return 8 * size / (self.values * trainings)


def path_of(run: Run, folder: Path) -> Path:
    """Where the result of `run` is kept."""
    return folder / f"{run.name}.json"


def save(result: Result, folder: Path) -> None:
    """Write the file whole or not at all, with a line for each round."""
    fields = asdict(result)
    rounds = ",\n".join(json.dumps(entry) for entry in fields.pop("rounds"))
    head = json.dumps({"version": VERSION, **fields}).removesuffix("}")
    write_text(path_of(result.run, folder), f'{head}, "rounds": [\n{rounds}\n]}}\n')


def load(path: Path) -> Result:
    """The inverse of `save`."""
    try:
        fields = json.loads(path.read_text(encoding="utf-8"))
        if (version := fields.pop("version")) != VERSION:
            raise ValueError(f"it has version {version!r}, not {VERSION}")
        run, rounds = Run(**fields.pop("run")), [Round(**entry) for entry in fields.pop("rounds")]
        return Result(run=run, rounds=rounds, **fields)
    except (AttributeError, BenchmarkError, KeyError, TypeError, ValueError) as error:
        raise BenchmarkError(
            f"{path} is not a result that can be read ({error}). Delete it, and run it again."
        ) from error
