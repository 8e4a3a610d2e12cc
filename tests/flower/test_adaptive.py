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
    found = rates(Federation(two_apis, [Node(stepping(1))] * 3), **BOTH)
    assert max(found) < 0.5
    up = rf"[\d.]+ kB up \(\d+\.\d× smaller, {found[0]:.2f} bits a value\)"
    assert re.search(rf"round 1: {up}, 1\.\d+ MB down \(3\.\d×, \d+\.\d\d bits\)", "".join(log))
    assert not harms


@pytest.mark.parametrize("is_promised", [False, True], ids=["FedAvg", "weighted_sum"])
def test_with_a_plain_downlink_the_rate_falls_once_the_servers_probe_is_answered(is_promised):
    federation = Federation("message", [Node(stepping(1))] * 3)
    inner = recording(federation, [], mean) if is_promised else None
    found = rates(federation, inner, 4, codec=Adaptive(weighted_sum=is_promised))
    assert min(found[:2]) > 2.5
    assert found[3] < 1


@pytest.mark.parametrize("is_promised", [False, True], ids=["FedAvg", "weighted_sum"])
def test_it_stays_high_where_training_undoes_that_probe(is_promised):
    node = Node(lambda model, *_: {"weight": (model["weight"] + START["weight"] + COMMON) / 2})
    federation = Federation("message", [node] * 2)
    inner = recording(federation, [], mean) if is_promised else None
    assert rates(federation, inner, codec=Adaptive(weighted_sum=is_promised))[-1] > 2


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
    federation = Federation("message", [Node(stepping(1))] * 2)
    assert min(rates(federation, recording(federation, [], mean), **BOTH)) > 2.5
    assert sum("Adaptive(weighted_sum=True)" in line for line in log) == 1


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
        told.append((fields["codec"]["rate"], fields["tolerance"], *fields["noise"]))
        assert fields["memory"][0] == 0
        return m22_mod(message, context, call_next)

    federation = Federation("message", [Node(stepping(0), m22=False, mods=(note,))] * 2)
    wrapper = federation.strategies.DifferentialPrivacyServerSideFixedClipping
    rates(federation, wrapper(federation.fedavg(), 0.0, 100, 2))
    assert len(told) == 6
    assert {each[:3] for each in told} == {(2.6, 0.01, 0.04)}
    assert len(set(told)) == 1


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
    assert distance(federation.train(federation.wrap(codec=Adaptive()), model=zeros), START) < 0.011
    assert not harms
    assert 0.9 < rates(federation, rounds=1, model=zeros, codec=Adaptive(max_rate=1))[0] <= 1


def test_a_tiny_model_travels_exactly(two_apis):
    federation = Federation(two_apis, [Node(lambda model, *_: {"w": model["w"] + np.float32(0.1)})])
    tiny = {"w": START["weight"][:2]}
    expected = {"w": tiny["w"] + np.float32(0.1) + np.float32(0.1)}
    assert_same(federation.train(federation.wrap(**BOTH), 2, tiny), expected)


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
