"""A ClientApp that really trains and evaluates. The run config names the file of its job."""

from dataclasses import dataclass
from functools import cache

import torch
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable

from benchmarks.tasks import training
from benchmarks.tasks.methods import ADAPTIVE_BASE, PLAIN
from benchmarks.tasks.recipes import Recipe
from benchmarks.tasks.workloads import Workload
from m22_flwr import M22Mod, m22_mod


@dataclass(frozen=True)
class Job:
    """What a node has on its disk: its tokenized data, and the pretrained weights."""

    workload: Workload
    recipe: Recipe
    seed: int


@cache
def _load(path: str) -> Job:
    job: Job = torch.load(path, mmap=True, weights_only=False)  # The benchmark has just written it.
    return job


def _job(context: Context) -> Job:
    return _load(str(context.run_config["job"]))


def _mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    method = context.run_config["method"]
    if method == PLAIN:
        return call_next(message, context)
    if method == ADAPTIVE_BASE:
        return M22Mod(base=lambda context: _job(context).workload.base)(message, context, call_next)
    return m22_mod(message, context, call_next)


app = ClientApp(mods=[_mod])


@app.train()
def train(message: Message, context: Context) -> Message:
    training.prepare_process()
    job = _job(context)
    received = message.content.array_records["arrays"]
    trained = training.train(
        job.workload,
        job.recipe,
        {name: array.numpy() for name, array in received.items()},
        seed=job.seed,
        number=int(str(message.content["config"]["server-round"])),
        partition=int(context.node_config["partition-id"]),
    )
    arrays = ArrayRecord({name: Array(tensor) for name, tensor in trained.items()})
    metrics = MetricRecord({"num-examples": job.recipe.steps * job.recipe.batch})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


@app.evaluate()
@torch.no_grad()
def evaluate(message: Message, context: Context) -> Message:
    """Test the model as this node received it, on this node's share of the test set."""
    training.prepare_process()
    job = _job(context)
    weights = message.content.array_records["arrays"].to_torch_state_dict()
    partition = int(context.node_config["partition-id"])
    right, loss, count = 0.0, 0.0, 0
    for inputs, labels in list(job.workload.test_batches())[partition :: job.recipe.nodes]:
        outputs = job.workload.outputs(weights, inputs, training=False)
        right += float(job.workload.is_right(outputs, labels).sum())
        loss += float(job.workload.loss(outputs, labels, reduction="sum"))
        count += len(labels)
    metrics = MetricRecord({"num-examples": count, "accuracy": right / count, "loss": loss / count})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)
