"""Whatever the server and the link do, all nodes at a version hold one model, near the server's."""

import os
import random

import numpy as np
import pytest

from tests.flower.drivers import STRATEGIES
from tests.flower.federation import assert_same
from tests.flower.fleet import Fleet, Member

#: For a longer search: M22_EXAMPLES=200 pytest tests/flower/test_same_version.py
EXAMPLES = int(os.environ.get("M22_EXAMPLES", "6"))
NODES, ROUNDS = 4, 10
MOVES = ["mean", "mean", "mean", "momentum", "rollback"]
FAULTS = [None] * 6 + ["restart", "lost message", "lost reply", "late reply", "damaged blob"]


class Regression:
    """Least squares on inputs that span `rank` dimensions. Few leave room for a sketch's noise."""

    def __init__(self, shape, rank, gap):
        rng = np.random.default_rng(0)
        self.inputs = np.linalg.qr(rng.normal(size=(shape[1], rank)))[0].astype("f4")
        sizes = {"weight": shape, "bias": shape[0], "frozen": (40, 50)}
        self.start = {name: rng.standard_normal(size, "f4") for name, size in sizes.items()}
        self.goal = {n: t + gap * rng.standard_normal(t.shape, "f4") for n, t in self.start.items()}
        self.gap, self.rate = gap, 0.1

    def errors(self, model):
        weight, bias = (model[name] - self.goal[name] for name in ("weight", "bias"))
        return weight @ self.inputs, bias

    def loss(self, model):
        """On the nodes' data, whose targets have the noise that `train` draws."""
        return sum(np.sum(error**2 + (self.gap / 2) ** 2) for error in self.errors(model))

    def train(self, model, node, job):
        rng = np.random.default_rng([node, job])
        weight, bias = (
            self.rate * (error + self.gap / 2 * rng.standard_normal(error.shape, "f4"))
            for error in self.errors(model)
        )
        moved = {"weight": model["weight"] - weight @ self.inputs.T, "bias": model["bias"] - bias}
        return model | moved


class Run:
    """A server whose every step, and every fault, is drawn from `seed`."""

    def __init__(self, task, seed, clock):
        self.task, self.rng, self.clock = task, random.Random(seed), clock
        self.base = task.start if seed % 2 else None
        base = self.base and (lambda context: task.start)
        members = [Member(train=task.train, base=base, wraps_client=n > 1) for n in range(NODES)]
        self.fleet = Fleet(members, clock)
        self.server = [*STRATEGIES.values()][seed % 3](self.fleet, task.start)
        self.compared = 0

    def train(self, move):
        server, before = self.server, self.server.model
        self.task.rate = 5.0 if move == "rollback" else 0.1
        self._draw_faults()
        server.train(self.rng.choice([1.0, 1.0, 0.5]))
        if move == "momentum":
            server.model = {n: t + (t - before[n]) / 2 for n, t in server.model.items()}
        if move == "rollback":
            self.evaluate()
            server.model = before

    def evaluate(self, *, is_calm=False):
        self._draw_faults([None] if is_calm else FAULTS)
        self.server.evaluate(1.0 if is_calm else self.rng.choice([1.0, 0.75]))
        true = self.server.model
        held = [call.model for call in self.fleet.calls if call.job == self.fleet.job]
        for model in held:
            assert_same(model, held[0])
            for name, tensor in true.items():
                assert np.abs(model[name] - tensor).max() <= 0.35 * np.sqrt(np.mean(tensor**2))
            assert self.task.loss(model) == pytest.approx(self.task.loss(true), rel=0.01)
        self.compared += len(held[1:])

    def restart(self):
        """With all of its state, with the ledger alone, or with none."""
        copies = self.rng.choice([True, False, None])
        state = self.server.strategy.state_dict(copies=bool(copies))
        self.server.round = 0
        self.server.start(base=self.base)
        if copies is not None:
            self.server.strategy.load_state_dict(state)

    def _draw_faults(self, faults=FAULTS):
        self.clock.now += 10_000  # The late replies of the last job arrive.
        for member in self.fleet.members.values():
            member.faults = [self.rng.choice(faults)]


@pytest.mark.parametrize("seed", range(EXAMPLES))
@pytest.mark.parametrize("is_sketched", [False, True], ids=["rounded", "sketched"])
def test_all_nodes_at_a_version_hold_the_same_model_near_the_servers(is_sketched, seed, clock):
    task = Regression((128, 768), 4, 0.5) if is_sketched else Regression((96, 96), 96, 0.1)
    run = Run(task, seed, clock)
    restart = run.rng.randrange(2, ROUNDS - 1)
    for number in range(ROUNDS):
        if number == restart:
            run.restart()
        if number in (0, restart):  # A node whose base is not heard of is served as one without.
            run.evaluate(is_calm=True)
        run.train(run.rng.choice(MOVES))
        if run.rng.random() < 0.7:
            run.evaluate()
    run.evaluate(is_calm=True)
    assert run.compared > ROUNDS
    assert bool(run.fleet.sketched_jobs) == is_sketched
    assert task.loss(run.server.model) < 0.8 * task.loss(task.start)
