"""One run of a peer, with the nodes and the batches of the plain run."""

import math
import random
from collections.abc import Callable

import torch

from benchmarks.common import require
from benchmarks.tasks import methods
from benchmarks.tasks.meter import Tally
from benchmarks.tasks.peers.base import Peer
from benchmarks.tasks.peers.blockwise import Blockwise
from benchmarks.tasks.peers.powersgd import PowerSGD
from benchmarks.tasks.peers.sparse import LinearResFed, ResFed, SparseLoCo
from benchmarks.tasks.products import fast_products
from benchmarks.tasks.runs import Run
from m22_flwr.experiment.tasks.models import State
from m22_flwr.experiment.tasks.training import Trainer
from m22_flwr.experiment.tasks.workloads.base import Weights

KINDS: dict[str, Callable[[Weights, float], Peer]] = {
    "blockwise": Blockwise,
    "powersgd": PowerSGD,
    "sparseloco": SparseLoCo,
    "resfed": ResFed,
    "resfed-linear": LinearResFed,
}
# What a node's base lacks is charged at so many bits a value, and arrives exactly all the same.
_FIRST_BITS = 8


def federate_peer(
    run: Run, trainer: Trainer, after_round: Callable[[int, Callable[[], State]], None]
) -> list[Tally]:
    """Nodes have the task's base, if it has one."""
    settings, workload, [link] = trainer.settings, trainer.workload, methods.links(run.method)
    is_plain = not workload.buffers and (run.strategy, run.server_lr) == ("fedavg", 1)
    require(is_plain, "A peer runs only under plain FedAvg, on a task without batch norm.")
    peer, base = KINDS[link.name](workload.layout, link.rate or 0), workload.base()
    first = _FIRST_BITS * sum(w.numel() for name, w in workload.layout.items() if name not in base)
    tallies, served = [], set[int]()
    for number in range(1, settings.rounds + 1):
        sampler = random.Random(f"{run.seed} {number - 1}")  # As Flower's FedAvg draws them.
        nodes = sorted(sampler.sample(range(settings.clients), settings.sampled))
        peer.bits_up, peer.bits_down = 0, first * len(set(nodes) - served)
        served.update(nodes)
        peer.aggregate({node: _update(trainer, peer.send(node), number, node) for node in nodes})
        tallies.append(Tally(math.ceil(peer.bits_up / 8), math.ceil(peer.bits_down / 8), {*nodes}))
        after_round(number, lambda: _state(peer.model))
    return tallies


def _update(trainer: Trainer, model: Weights, number: int, node: int) -> Weights:
    with fast_products():
        trained = trainer.train(_state(model), client=node, server_round=number).state
    return {name: torch.from_numpy(trained[name]).sub_(model[name]) for name in model}


def _state(model: Weights) -> State:
    return {name: tensor.numpy() for name, tensor in model.items()}
