"""What a run of a task is, and the file of its results."""

from dataclasses import asdict, dataclass
from pathlib import Path

from flwr.serverapp import strategy as flower

from benchmarks.common import require
from benchmarks.tasks.methods import ADAPTIVE_BOTH, has_base, links
from m22_flwr.checks import one_of, validated
from m22_flwr.experiment.labels import task_label
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.settings.tasks import TASKS

STRATEGIES = ("fedavg", "fedadam", "fedmedian", "clipping")
#: These tasks start from weights that a node may hold beforehand.
WITH_BASE = ("phones", "finetune", "clinics", "poets", "bards", "scribes", "scholars", "dons")
_FEDADAM_ETA, _CLIPPING_NORM = 0.01, 1.0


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
        validated("task", self.task, one_of(*TASKS))
        validated("strategy", self.strategy, one_of(*STRATEGIES))
        require(self.server_lr == 1 or self.strategy == "fedavg", "--server-lr is for fedavg.")
        advice = f"{self.task} has no pretrained base. Use {ADAPTIVE_BOTH}."
        require(self.task in WITH_BASE or not has_base(self.method), advice)

    @property
    def label(self) -> str:
        """All but its method and its seed."""
        return task_label(**asdict(self))

    @property
    def name(self) -> str:
        task = self.task + "-constant" * self.constant_lr
        task += f"-x{self.rounds_factor}" * (self.rounds_factor != 1)
        server = self.strategy + f"-lr{self.server_lr:g}" * (self.server_lr != 1)
        return f"{task}_{server}_{self.method.replace(':', '-')}_seed{self.seed}"

    def file_in(self, folder: Path) -> Path:
        """Its results, as `m22 report` reads them. 0.1.0 wrote JSON."""
        earlier = folder / f"{self.name}.json"
        return earlier if earlier.exists() else earlier.with_suffix(".csv")

    def settings(self, data_dir: Path) -> Settings:
        given = {"task": self.task, "data-dir": str(data_dir), "seed": self.seed}
        given["rounds"] = TASKS[self.task]["rounds"] * self.rounds_factor
        given["learning-rate-schedule"] = "constant" if self.constant_lr else "auto"
        return Settings.parse(given)

    def flower_strategy(self, settings: Settings) -> flower.Strategy:
        """Flower's own, without federated evaluation."""
        kind, options = {
            "fedadam": (flower.FedAdam, {"eta": _FEDADAM_ETA}),
            "fedmedian": (flower.FedMedian, {}),
        }.get(self.strategy, (flower.FedAvg, {}))
        if self.server_lr != 1:  # Without momentum, this is FedAvg with a server learning rate.
            kind, options = flower.FedAvgM, {"server_learning_rate": self.server_lr}
        sampling = {"fraction_train": settings.fraction, "min_train_nodes": settings.sampled}
        strategy: flower.Strategy = kind(fraction_evaluate=0, **sampling, **options)
        if self.strategy != "clipping":
            return strategy
        private = flower.DifferentialPrivacyServerSideFixedClipping
        return private(strategy, 0.0, _CLIPPING_NORM, settings.sampled)
