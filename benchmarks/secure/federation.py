"""One run: Flower's own workflows, strategy and ClientApp, with all nodes in this process."""

import random
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import Context, Error, Message, RecordDict
from flwr.client import NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable, Mod
from flwr.common import NDArrays, Scalar, ndarrays_to_parameters
from flwr.common.constant import ErrorCode
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS, Key, Stage
from flwr.server import LegacyContext, ServerConfig
from flwr.server.strategy import FedAvg, Strategy
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.server.workflow.constant import MAIN_PARAMS_RECORD

from benchmarks.tasks import training
from benchmarks.tasks.meter import MeteredGrid, Tally
from benchmarks.tasks.recipes import Recipe
from benchmarks.tasks.workloads import Workload
from m22_flwr import Adaptive, M22SecAggMod, M22SecAggWorkflow, M22Strategy

_SHARES, _THRESHOLD = 5, 3
_DROP_STAGES = (Stage.COLLECT_MASKED_VECTORS, Stage.UNMASK)


@dataclass(frozen=True, kw_only=True)
class Task:
    workload: Workload
    recipe: Recipe
    seed: int
    #: Each node's `num_examples`.
    weights: Sequence[int]
    has_base: bool = False
    #: The chance that a node is lost in a round, half in training and half in unmasking.
    drop_out: float = 0.0


def federate(task: Task, rounds: int, *, compressed: bool) -> dict[str, Any]:
    """Train, and test the server's last model. Both methods have the same batches and drop-outs."""
    workload, nodes, tallies = task.workload, task.recipe.nodes, list[Tally]()

    def start_round(number: int) -> dict[str, Scalar]:
        random.seed(f"{task.seed} {number}")  # Flower picks each node's neighbours with this.
        np.random.seed([task.seed, number])  # And rounds with this.
        tallies.append(Tally())
        return {"round": number}

    strategy: Strategy = FedAvg(
        fraction_evaluate=0.0,
        min_fit_clients=nodes,
        min_available_clients=nodes,
        on_fit_config_fn=start_round,
        initial_parameters=ndarrays_to_parameters([w.numpy() for w in workload.initial.values()]),
    )
    workflow: Any = SecAggPlusWorkflow(_SHARES, _THRESHOLD, max_weight=float(max(task.weights)))
    mod: Mod = secaggplus_mod
    if compressed:
        strategy = M22Strategy(strategy, codec=Adaptive(), downlink=Adaptive())
        workflow = M22SecAggWorkflow(workflow)
        mod = M22SecAggMod(base=(lambda context: workload.base) if task.has_base else None)
    app = ClientApp(
        lambda context: _Client(task, _partition(context), tallies).to_client(),
        mods=[_dropping(task), mod],
    )

    started = time.process_time()
    context = LegacyContext(Context(1, 0, {}, RecordDict(), {}), ServerConfig(rounds), strategy)
    DefaultWorkflow(workflow)(MeteredGrid(app, nodes, tallies), context)
    final = context.state.array_records[MAIN_PARAMS_RECORD].to_numpy_ndarrays()
    accuracy, loss = training.evaluate(workload, dict(zip(workload.initial, final, strict=True)))
    return {
        "accuracy": accuracy,
        "loss": loss,
        "values": sum(tensor.size for tensor in final),
        "cpu_seconds": round(time.process_time() - started, 1),
        "uplink_bytes": [tally.uplink_bytes for tally in tallies],
        "downlink_bytes": [tally.downlink_bytes for tally in tallies],
        "nodes": [len(tally.trained) for tally in tallies],
    }


class _Client(NumPyClient):
    def __init__(self, task: Task, partition: int, tallies: list[Tally]) -> None:
        self._task, self._partition, self._tallies = task, partition, tallies

    def fit(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        task, partition = self._task, self._partition
        self._tallies[-1].trained.add(partition)
        model = dict(zip(task.workload.initial, parameters, strict=True))
        number = int(config["round"])
        trained = training.train(
            task.workload, task.recipe, model, seed=task.seed, number=number, partition=partition
        )
        return list(trained.values()), task.weights[partition], {}


def _dropping(task: Task) -> Mod:
    def mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        rng = np.random.default_rng([task.seed, int(message.metadata.group_id), context.node_id, 1])
        lost_at = rng.choice(_DROP_STAGES) if rng.random() < task.drop_out else None
        if message.content[RECORD_KEY_CONFIGS][Key.STAGE] == lost_at:
            return Message(Error(ErrorCode.NODE_UNAVAILABLE, "dropped out"), reply_to=message)
        return call_next(message, context)

    return mod


def _partition(context: Context) -> int:
    return int(context.node_config["partition-id"])
