"""One run of a peer, with the nodes and the batches of the plain run."""

import math
import random
import time
from collections.abc import Callable

import torch
from flwr.app import ArrayRecord, ConfigRecord
from flwr.clientapp import ClientApp

from benchmarks.tasks import methods, training
from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.peers.base import Peer
from benchmarks.tasks.peers.blockwise import Blockwise
from benchmarks.tasks.peers.powersgd import PowerSGD
from benchmarks.tasks.peers.sparse import LinearResFed, ResFed, SparseLoCo
from benchmarks.tasks.recipes import WITH_BASE
from benchmarks.tasks.results import Result, Round, Run
from benchmarks.tasks.strategies import make_strategy
from benchmarks.tasks.workloads.base import Weights, Workload
from m22_flwr.experiment.launch.local_grid import LocalGrid

KINDS: dict[str, Callable[[Weights, float], Peer]] = {
    "blockwise": Blockwise,
    "powersgd": PowerSGD,
    "sparseloco": SparseLoCo,
    "resfed": ResFed,
    "resfed-linear": LinearResFed,
}
# What a node's base lacks is charged at so many bits a value, and arrives exactly all the same.
_FIRST_BITS = 8


def federate_peer(run: Run, workload: Workload) -> Result:
    """Nodes have the task's base, if it has one."""
    if workload.buffers or (run.strategy, run.server_lr) != ("fedavg", 1):
        raise BenchmarkError("A peer runs only under plain FedAvg, on a task without batch norm.")
    [link], started = methods.links(run.method), time.process_time()
    peer = KINDS[link.name](workload.initial, link.rate or 0)
    base = workload.base if run.task in WITH_BASE else {}
    first = _FIRST_BITS * sum(w.numel() for name, w in workload.initial.items() if name not in base)
    rounds, served = [], set[int]()
    for number in range(1, run.recipe.rounds + 1):
        nodes = _sampled(run, number)
        peer.bits_up, peer.bits_down = 0, first * len(set(nodes) - served)
        served.update(nodes)
        peer.aggregate({n: _update(run, workload, peer.send(n), number, n) for n in nodes})
        sizes = math.ceil(peer.bits_up / 8), math.ceil(peer.bits_down / 8)
        rounds.append(Round(*sizes, nodes=nodes, codecs=[link.name]))
    accuracy, loss = training.evaluate(workload, {n: t.numpy() for n, t in peer.model.items()})
    values = sum(weight.numel() for weight in workload.initial.values())
    return Result(run, accuracy, loss, values, round(time.process_time() - started, 1), [], rounds)


def _sampled(run: Run, number: int) -> list[int]:
    """The partitions that Flower's FedAvg asks in this round."""
    grid, strategy = (
        LocalGrid(ClientApp(), run.recipe.nodes),
        make_strategy("fedavg", run.recipe, 1),
    )
    random.seed(f"{run.seed} {number - 1}")
    messages = strategy.configure_train(number, ArrayRecord(), ConfigRecord(), grid)
    configs = (grid.contexts[each.metadata.dst_node_id].node_config for each in messages)
    return sorted(int(config["partition-id"]) for config in configs)


def _update(run: Run, workload: Workload, model: Weights, number: int, node: int) -> Weights:
    own = {name: tensor.numpy().copy() for name, tensor in model.items()}
    trained = training.train(
        workload, run.recipe, own, seed=run.seed, number=number, partition=node
    )
    return {name: torch.from_numpy(trained[name]).sub_(model[name]) for name in model}
