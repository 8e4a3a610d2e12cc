"""`Adaptive` in a federation, at the rates that users get."""

import json
import re

import numpy as np
import pytest

from m22_flwr import Adaptive, Unbiased, m22_mod
from tests.flower.federation import (
    Federation,
    Node,
    Watched,
    assert_same,
    directed,
    distance,
    mean,
    recording,
)

RNG = np.random.default_rng(0)
SHAPE = (560, 1000)
START = {"weight": RNG.standard_normal(SHAPE, "f4")}
COMMON = 0.01 * directed(RNG, SHAPE)
OWN = [0.01 * directed(RNG, SHAPE) for _ in range(8)]
BOTH = {"codec": Adaptive(), "downlink": Adaptive()}


def stepping(own, factor=1):
    """Steps with a part that all nodes share, and `own` times as much of their own."""
    return lambda model, node, _: (
        model | {"weight": model["weight"] + factor * (COMMON + own * OWN[node])}
    )


def rates(federation, inner=None, rounds=3, model=START, **options):
    strategy = federation.wrap(inner, **{"codec": Adaptive()} | options)
    federation.train(strategy, rounds, model)
    assert {entry.status for entry in strategy.ledger} == {"ok"}
    values = sum(tensor.size for tensor in model.values())
    return [8 * entry.payload_bytes / values for entry in strategy.ledger if entry.node == 1]


def test_fedavg_gets_a_fraction_of_a_bit_and_the_log_says_so(two_apis, log, harms):
    found = rates(Federation(two_apis, [Node(stepping(10))] * 3))
    assert found == pytest.approx([0.52, 0.45, 0.45], rel=0.15)
    up = rf"1\d\d kB up \(61\.\d× smaller, {found[0]:.2f} bits a value\)"
    assert re.search(rf"round 1: {up}, 6.72 MB down \(1.0×, 32.00 bits\)", "".join(log))
    assert not harms


@pytest.mark.parametrize("scale", [30, 3000])
def test_large_parts_that_cancel_leave_the_step_whole(scale):
    def masked(model, node, config):
        mask = scale * (OWN[node % 3] - OWN[(node + 1) % 3])
        return {"weight": model["weight"] + COMMON + mask}

    watched = Watched(masked)
    federation = Federation("message", [Node(watched), Node(masked), Node(masked)])
    final = federation.train(federation.wrap(codec=Adaptive()), 2, START)
    first, second = (model["weight"] for model in watched.starts)
    assert distance({"weight": second}, {"weight": first + COMMON}) < 0.02
    # The aim is a noise of 2. At the rate that suits other replies, it would be thousands.
    assert distance({"step": final["weight"] - second}, {"step": COMMON}) < 4


@pytest.mark.parametrize(
    "faulty", [Node(stepping(1, factor=1000), examples=1), Node(stepping(50), examples=0)]
)
def test_one_faulty_node_leaves_the_others_rate_alone(faulty):
    healthy = [Node(stepping(1))] * 3
    expected = rates(Federation("message", healthy), rounds=2)
    found = rates(Federation("message", [*healthy, faulty]), rounds=2)
    assert found == pytest.approx(expected, rel=0.1)


def lengths(models):
    return np.array([np.linalg.norm(model["weight"] - START["weight"]) for model in models])


def within_a_norm(models):
    return lengths(models) < 1.1 * np.linalg.norm(COMMON + OWN[1])


def by_distance(models):
    return 1 / lengths(models)


def by_likeness(models):
    steps = np.array([(model["weight"] - START["weight"]).ravel() for model in models])
    return np.corrcoef(steps)[0, 1:]


@pytest.mark.parametrize("read", [within_a_norm, by_distance, by_likeness])
def test_a_strategy_that_reads_replies_sees_what_it_would_unwrapped(two_apis, read):
    """It keeps its model, as one that holds a state for each node does, or else takes the mean."""
    found = []
    for is_wrapped in (False, True):
        federation, seen = Federation(two_apis, [Node(stepping(1))] * 3), []
        inner = recording(federation, seen)
        federation.train(federation.wrap(inner, **BOTH) if is_wrapped else inner, 2, START)
        found.append(read(seen[3:]).astype(float))
    assert found[1] == pytest.approx(found[0], rel=0.06)


def test_looking_like_a_sum_proves_nothing_and_the_log_names_the_setting(log):
    federation = Federation("message", [Node(stepping(10))] * 2)
    assert min(rates(federation, recording(federation, [], mean))) > 2.5
    assert sum("Adaptive(weighted_sum=True)" in line for line in log) == 1
    promised = rates(federation, recording(federation, [], mean), codec=Adaptive(weighted_sum=True))
    assert max(promised) < 0.6


def test_a_subclass_that_filters_in_a_helper_is_no_plain_fedavg():
    federation = Federation("message", [Node(stepping(10))] * 2)

    class Filtering(federation.strategies.FedAvg):
        def _check_and_log_replies(self, *args, **kwargs):
            return super()._check_and_log_replies(*args, **kwargs)

    assert rates(federation, federation.fedavg(Filtering), rounds=1)[0] > 2.5


@pytest.mark.parametrize("name", ["FedMedian", "Krum"])
def test_a_strategy_that_does_not_average_gets_little_noise(name):
    federation = Federation("legacy-mod", [Node(stepping(1))] * 3)
    assert min(rates(federation, federation.fedavg(getattr(federation.strategies, name)), 1)) > 2.5


def test_under_central_privacy_the_settings_tell_nothing_of_the_replies():
    told = []

    def note(message, context, call_next):
        fields = json.loads(message.content["config"]["m22-settings"])
        newer = fields["2"]
        told.append((newer["codec"]["rate"], newer["tolerance"], "projections" in newer))
        assert fields["memory"] == 0
        return m22_mod(message, context, call_next)

    federation = Federation("message", [Node(stepping(0), m22=False, mods=(note,))] * 2)
    wrapper = federation.strategies.DifferentialPrivacyServerSideFixedClipping
    rates(federation, wrapper(federation.fedavg(), 0.0, 100, 2))
    assert set(told) == {(2.6, 0.01, False)}


def test_a_devices_own_limit_turns_no_error_feedback_on():
    federation = Federation(
        "message", [Node(lambda m, *_: {"w": 2 * m["w"]}, config={"m22-rate": 4})]
    )
    rates(federation, model={"w": START["weight"][:2]})
    assert not federation.contexts[1].state


def test_running_statistics_do_not_hide_the_error_of_the_weights():
    start = START | {"running_mean": np.zeros(200, "f4")}
    moved = {"running_mean": RNG.normal(0, 100, 200).astype("f4")}
    federation = Federation("message", [Node(lambda *given: stepping(0)(*given) | moved)])
    strategy = federation.wrap(codec=Unbiased(rate=0.3))
    federation.train(strategy, 1, start)
    assert 3 < strategy.ledger[0].error < 5


def test_a_round_that_replaces_a_tensor_gets_the_bits_for_it_unless_they_are_capped(harms):
    federation, zeros = Federation("message", [Node(lambda *_: START)] * 4), {"weight": 0 * COMMON}
    assert distance(federation.train(federation.wrap(codec=Adaptive()), model=zeros), START) < 0.01
    assert not harms
    assert 0.9 < rates(federation, rounds=1, model=zeros, codec=Adaptive(max_rate=1))[0] <= 1


def test_a_tiny_model_travels_exactly(two_apis):
    federation = Federation(two_apis, [Node(lambda model, *_: {"w": model["w"] + np.float32(0.1)})])
    tiny = {"w": START["weight"][:2]}
    expected = {"w": tiny["w"] + np.float32(0.1) + np.float32(0.1)}
    assert_same(federation.train(federation.wrap(**BOTH), 2, tiny), expected)


LARGE = {
    "weight": np.tile(START["weight"], (3, 1)) + 0.01 * RNG.standard_normal((1680, 1000), "f4")
}
STEP = 0.01 * directed(RNG, (1680, 1000))


def test_a_large_model_goes_both_ways_in_a_subspace_and_still_rows_get_no_noise(two_apis):
    start = LARGE | {"embedding": RNG.standard_normal((400, 128), "f4")}

    def train(model, node, config):
        embedding = model["embedding"].copy()
        embedding[10 * node : 10 * node + 10] += STEP[:10, :128]
        return {"weight": model["weight"] + STEP, "embedding": embedding}

    watched = Watched(train)
    federation = Federation(two_apis, [Node(watched), Node(train)])
    strategy = federation.wrap(**BOTH)
    final = federation.train(strategy, 3, start)
    last = strategy.ledger[-1]
    assert 8 * (last.payload_bytes + last.downlink_bytes) / STEP.size < 0.9
    moved = final["weight"] - start["weight"]
    assert np.sum(moved * STEP) / np.sum(STEP**2) == pytest.approx(3, rel=0.05)
    followed = watched.starts[-1]["weight"] - watched.starts[0]["weight"]
    assert np.sum(followed * STEP) / np.sum(STEP**2) == pytest.approx(2, rel=0.05)
    np.testing.assert_allclose(final["embedding"][30:], start["embedding"][30:], rtol=1e-6)
    first, *_, newest = (model["embedding"][30:] for model in watched.starts)
    np.testing.assert_array_equal(newest, first)


@pytest.mark.parametrize("share", [1.0, 0.25], ids=["renewed", "held"])
def test_a_subspace_in_which_training_cannot_keep_up_is_left(share):
    """Every direction of this bowl matters, so no narrow subspace leads to its bottom."""
    goal = {"weight": LARGE["weight"] + 5 * STEP}
    node = Node(lambda model, *_: {"weight": 0.6 * model["weight"] + 0.4 * goal["weight"]})
    federation = Federation("message", [node] * round(1 / share))
    strategy = federation.wrap(federation.fedavg(fraction_train=share), **BOTH)
    assert distance(federation.train(strategy, 9, LARGE), goal) < 0.15 * distance(LARGE, goal)


@pytest.mark.parametrize("seed", [None, 7])
def test_noise_is_independent_between_nodes_and_rounds_and_a_run_repeats(seed):
    runs = []
    for _ in range(2):
        seen, federation = [], Federation("message", [Node(stepping(0))] * 2)
        strategy = federation.wrap(recording(federation, seen), codec=Unbiased(seed=seed))
        federation.train(strategy, 2, START)
        runs.append([(model["weight"] - START["weight"] - COMMON).ravel() for model in seen])
        assert not federation.contexts[1].state
    assert np.abs(np.corrcoef(runs[0]) - np.eye(4)).max() < 0.02
    np.testing.assert_array_equal(*runs)
