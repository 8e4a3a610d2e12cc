"""Train digits, silos or finetune under Flower's SecAgg+, `plain` or with `m22`.

The bytes are those of arrays, masked vectors, keys, shares and settings. Both methods have the same
batches and drop-outs.
"""

import logging
import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import Context, Error, Message, RecordDict
from flwr.client import NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable, Mod
from flwr.common import Config, NDArrays, ndarrays_to_parameters
from flwr.common.constant import ErrorCode
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS, Key, Stage
from flwr.server import LegacyContext, ServerConfig
from flwr.server.strategy import FedAvg, Strategy
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.server.workflow.constant import MAIN_PARAMS_RECORD

from benchmarks.common import command, require, save
from benchmarks.digits import digits_trainer
from benchmarks.publish.training import secure
from benchmarks.tasks.federation import warnings_logged
from benchmarks.tasks.meter import MeteredGrid, Tally
from benchmarks.tasks.node import prepare_process
from benchmarks.tasks.products import fast_products
from benchmarks.tasks.runs import Run
from m22_flwr import M22SecAggMod, M22SecAggWorkflow, M22Strategy
from m22_flwr.experiment.tasks.training import Trainer

_SHARES, _THRESHOLD = 5, 3
#: The chance that a node of digits is lost in a round, half in training and half in unmasking.
_DROP_OUT = 0.1
_DROP_STAGES = (Stage.COLLECT_MASKED_VECTORS, Stage.UNMASK)


class _Client(NumPyClient):
    def __init__(self, trainer: Trainer, context: Context) -> None:
        self._trainer, self._client = trainer, int(context.node_config["partition-id"])

    def fit(self, parameters: NDArrays, config: Config) -> tuple[NDArrays, int, Config]:
        state, number = self._trainer.named(parameters), int(config["round"])
        with fast_products():
            trained = self._trainer.train(state, client=self._client, server_round=number)
        return list(trained.state.values()), trained.examples, {}


def federate(trainer: Trainer, drop_out: float, *, compressed: bool) -> dict[str, Any]:
    """Run Flower's own workflows with all nodes in this process, and test the last model."""
    settings, workload, tallies = trainer.settings, trainer.workload, list[Tally]()
    nodes, seed = settings.clients, settings.seed

    def start_round(number: int) -> Config:
        random.seed(f"{seed} {number}")  # Flower picks each node's neighbours with this.
        np.random.seed([seed, number])  # And rounds with this.
        tallies.append(Tally())
        return {"round": number}

    def dropping(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        rng = np.random.default_rng([seed, int(message.metadata.group_id), context.node_id, 1])
        lost_at = rng.choice(_DROP_STAGES) if rng.random() < drop_out else None
        if message.content[RECORD_KEY_CONFIGS][Key.STAGE] == lost_at:
            return Message(Error(ErrorCode.NODE_UNAVAILABLE, "dropped out"), reply_to=message)
        return call_next(message, context)

    initial = ndarrays_to_parameters(list(workload.initial().values()))
    strategy: Strategy = FedAvg(
        fraction_evaluate=0, on_fit_config_fn=start_round, initial_parameters=initial
    )
    heaviest = float(max(map(workload.examples, range(nodes))))
    workflow: Any = SecAggPlusWorkflow(_SHARES, _THRESHOLD, max_weight=heaviest)
    mod: Mod = secaggplus_mod
    if compressed:
        strategy, workflow = M22Strategy(strategy), M22SecAggWorkflow(workflow)
        mod = M22SecAggMod(base=(lambda _: workload.base()) if workload.base() else None)
    app = ClientApp(lambda context: _Client(trainer, context).to_client(), mods=[dropping, mod])
    context = LegacyContext(
        Context(1, 0, {}, RecordDict(), {}), ServerConfig(settings.rounds), strategy
    )
    with warnings_logged() as warnings:
        DefaultWorkflow(workflow)(MeteredGrid(app, nodes, tallies), context)
    final = context.state.array_records[MAIN_PARAMS_RECORD].to_numpy_ndarrays()
    accuracy, loss = trainer.evaluate(trainer.named(final))
    return {
        "accuracy": accuracy,
        "loss": loss,
        "uplink_bytes": [tally.uplink_bytes for tally in tallies],
        "downlink_bytes": [tally.downlink_bytes for tally in tallies],
        "warnings": warnings,
    }


def main(
    task: str,
    methods: Sequence[str],
    *,
    seeds: Sequence[int] = (1,),
    data_dir: Path = Path("data"),
    out: Path = Path("results/secure"),
) -> None:
    require({*methods} <= {"plain", "m22"}, "The methods are plain and m22.")
    prepare_process()
    logging.getLogger("flwr").setLevel(logging.ERROR)
    logging.getLogger("flwr.m22").setLevel(logging.INFO)
    for seed in seeds:
        if task == "digits":
            trainer = digits_trainer(512, nodes=8, rounds=15, seed=seed, steps=10, uneven=True)
        else:
            trainer = Trainer(Run(task, "plain", seed).settings(data_dir))
        for method in methods:
            result = federate(trainer, _DROP_OUT * (task == "digits"), compressed=method == "m22")
            save(out / f"{task}_{method}_seed{seed}.json", **result)
    print(secure(out))


if __name__ == "__main__":
    command(main)
