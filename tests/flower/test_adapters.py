"""Runs of low-rank adapters, whose B starts at zero."""

import numpy as np
import pytest

from tests.flower.drivers import DRIVERS, STRATEGIES
from tests.flower.federation import assert_same, distance
from tests.flower.fleet import Fleet, Member
from tests.flower.test_sketched import evaluated

RNG = np.random.default_rng(0)
RANK, STEP = 32, 5e-5


def first_adapters(names=("lora_A", "lora_B"), layers=16):
    """Each factor is below the size from which other matrices are sketched."""
    model = {}
    for layer in range(layers):
        model[f"{layer}.{names[0]}"] = RNG.uniform(-0.04, 0.04, (RANK, 768)).astype("f4")
        model[f"{layer}.{names[1]}"] = np.zeros((768, RANK), "f4")
    return model


START = first_adapters()
VALUES = sum(tensor.size for tensor in START.values())


def signs(*seed, shape):
    return np.sign(np.random.default_rng(seed).standard_normal(shape, "f4"))


def train(model, node, job):
    """Two of Adam's steps, of which all nodes share one."""
    trained = {}
    for place, (name, tensor) in enumerate(model.items()):
        step = signs(place, shape=tensor.shape) + signs(place, node, job, shape=tensor.shape)
        wobble = np.random.default_rng([node, job]).uniform(0.99, 1, tensor.shape)
        trained[name] = (tensor + STEP * (step * wobble + wobble - 1)).astype("f4")
    return trained


def progress(model, start=START):
    moves = [model[name] - start[name] for name in start]
    along = sum(np.vdot(move, signs(at, shape=move.shape)) for at, move in enumerate(moves))
    return along / VALUES / STEP


def server_of(clock, nodes=2, driver="start", model=START, has_base=True, train=train):
    base = (lambda context: model) if has_base else None
    members = [Member(train=train, base=base) for _ in range(nodes)]
    return DRIVERS[driver](Fleet(members, clock), model)


def bits(size):
    return 8 * size / VALUES


@pytest.mark.parametrize("driver", STRATEGIES)
@pytest.mark.parametrize("layout", ["torch", "unnamed", "transposed"])
def test_both_factors_are_sketched_from_the_first_round(layout, driver, clock):
    start = START if layout == "torch" else first_adapters(names="ab")
    start = {n: t.T.copy() if layout == "transposed" else t for n, t in start.items()}
    server = server_of(clock, driver=driver, model=start).run(3)
    assert max(bits(each.payload_bytes + each.downlink_bytes) for each in server.ledger) < 0.35
    assert progress(server.model, start) == pytest.approx(3, rel=0.03)
    for model in evaluated(server):
        assert_same(model, server.model)


def test_a_first_model_has_its_zeros(clock):
    for model in evaluated(server_of(clock, has_base=False)):
        assert not any(tensor.any() for name, tensor in model.items() if "lora_B" in name)


def test_adapters_whose_training_undoes_noise_are_not_sketched(clock):
    def pulled_back(model, node, job):
        trained = train(model, node, job)
        return {name: each - 0.01 * (model[name] - START[name]) for name, each in trained.items()}

    assert not server_of(clock, train=pulled_back).run(3).fleet.sketched_jobs


def test_factors_of_another_kind_are_probed_by_their_own_size(clock):
    scores, axes = RNG.normal(0, 100, (768, RANK)), RNG.normal(0, 0.01, (RANK, 768))
    model = {"scores": scores.astype("f4"), "axes": axes.astype("f4")}
    received = server_of(clock, model=model).run(1).fleet.calls[0].model
    assert np.abs(received["axes"] - axes).max() < 0.001


@pytest.mark.parametrize(("quality", "size"), [("high", 1 / 64), ("normal", 1 / 16)])
def test_a_higher_quality_disturbs_training_with_a_smaller_probe(quality, size, clock, monkeypatch):
    monkeypatch.setenv("M22_QUALITY", quality)
    received = server_of(clock).run(1).fleet.calls[0].model
    probe, partner = received["0.lora_B"], START["0.lora_A"]
    assert probe.std() / partner.std() == pytest.approx(size, rel=0.05)


def larger_steps(model, node, job):
    return {n: model[n] + 6 * (t - model[n]) for n, t in train(model, node, job).items()}


def test_nodes_that_come_late_get_a_coarser_first_model_and_all_hold_the_same(clock):
    server = server_of(clock, 20, has_base=False, train=larger_steps).run(3, 0.1)
    firsts = [bits(each.downlink_bytes) for each in server.ledger if each.downlink == "whole"]
    assert firsts[0] > 4
    assert max(firsts[2:]) < 0.75 * firsts[0]
    assert "random start" in server.ledger.summary()
    first, *others = evaluated(server)
    assert distance(first, server.model) < 1e-2
    for model in others:
        assert_same(model, first)


def test_a_tensor_that_the_server_has_changed_rejoins_a_held_sketch(clock):
    server = server_of(clock, 10).run(2, 0.2)
    usual = server.ledger[-1].payload_bytes
    server.model = {n: t * np.float32(1.01) if n < "5" else t for n, t in server.model.items()}
    assert server.run(2, 0.2).ledger[-1].payload_bytes < 1.2 * usual


def test_a_resumed_server_goes_back_to_sketches(clock, state_in_files):
    server = server_of(clock).run(2)
    state, usual = server.strategy.state_dict(), server.ledger[-1].payload_bytes
    server.start()
    server.strategy.load_state_dict(state)
    assert server.run(3).ledger[-1].payload_bytes < 1.2 * usual
    assert progress(server.model) == pytest.approx(5, rel=0.03)
    assert distance(evaluated(server)[0], server.model) < 1e-3
