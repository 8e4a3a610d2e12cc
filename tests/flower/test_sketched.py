"""Runs in which replies are sketched, and the model goes down in layers."""

import gc
import weakref

import ml_dtypes
import numpy as np
import pytest
from flwr.app import Error, Message

from m22_flwr import Adaptive
from tests.flower.drivers import DRIVERS, OWN, STRATEGIES
from tests.flower.federation import assert_same, directed, distance, typed
from tests.flower.fleet import Fleet, Member

RNG = np.random.default_rng(0)
START = {
    "words": RNG.standard_normal((1600, 128), "f4"),
    "weight": RNG.standard_normal((384, 384), "f4"),
}
STRONG = {name: 0.004 * directed(RNG, tensor.shape, 1) for name, tensor in START.items()}
VALUES = sum(tensor.size for tensor in START.values())


def train(model, node, job):
    """Nine tenths of a step's energy are of rank 4, and the same on all nodes."""
    rng, trained = np.random.default_rng([node, job]), {}
    for name, step in STRONG.items():
        tensor = typed(model[name])
        moved = tensor + step + (rng.random(step.shape, "f4") - 0.5) / 225
        trained[name] = moved.astype(tensor.dtype)
    return model | trained | ({"head": trained["words"]} if "head" in model else {})


def server_of(clock, nodes=2, driver="start", model=START, **options):
    members = [Member(train=train, base=lambda context: model) for _ in range(nodes)]
    return DRIVERS[driver](Fleet(members, clock), model, **options)


def progress(model, start=START):
    """How many true steps a model has made."""
    moves = {name: typed(model[name]).astype("f4") - start[name].astype("f4") for name in STRONG}
    along = sum(np.sum(moves[name] * step) for name, step in STRONG.items())
    return along / sum(np.sum(step**2) for step in STRONG.values())


def evaluated(server):
    """Each node's model, with no probe in it."""
    server.evaluate()
    return [server.fleet.calls_of(node)[0].model for node in server.fleet.members]


def bits(entry):
    return 8 * (entry.payload_bytes + entry.downlink_bytes) / VALUES


@pytest.mark.parametrize("driver", STRATEGIES)
def test_a_round_takes_a_fraction_of_a_bit_and_nodes_hold_the_servers_very_model(driver, clock):
    server = server_of(clock, driver=driver).run(5)
    assert server.fleet.sketched_jobs == {1, 2, 3, 4, 5}
    assert bits(server.ledger[-1]) < 0.6
    assert progress(server.model) == pytest.approx(5, rel=0.02)
    for model in evaluated(server):
        assert_same(model, server.model)


@pytest.mark.parametrize("driver", ["grid", "start"])
def test_a_promised_sum_is_sketched_too(driver, clock, warnings):
    own = {"kind": OWN[driver]} if driver in OWN else {}
    settings = {"codec": Adaptive(weighted_sum=True), "downlink": Adaptive()}
    server = server_of(clock, 3, driver, **settings, **own).run(5)
    assert server.fleet.sketched_jobs == {1, 2, 3, 4, 5}
    assert bits(server.ledger[-1]) < 0.6
    assert progress(server.model) == pytest.approx(5, rel=0.02)
    for model in evaluated(server):
        assert distance(model, server.model) < 1e-12
    assert not warnings


@pytest.mark.parametrize(("nodes", "share"), [(4, 0.5), (8, 0.25)], ids=["renewed", "held"])
def test_nodes_that_were_away_catch_up_from_the_layers(nodes, share, clock):
    server = server_of(clock, nodes).run(1)
    server.run(9, share)
    assert server.fleet.sketched_jobs == set(range(1, 11))
    for call in server.fleet.calls:
        assert progress(call.model) == pytest.approx(call.job - 1, rel=0.03, abs=0.02)
    assert {entry.downlink for entry in server.ledger} == {"base", "change"}
    assert np.mean([8 * entry.downlink_bytes / VALUES for entry in server.ledger[nodes:]]) < 1
    for model in evaluated(server):
        assert_same(model, server.model)


def test_nodes_with_and_without_a_base_take_the_same_layers(clock):
    frozen = {"frozen": RNG.standard_normal((200, 200), "f4")}
    members = [Member(train=train, base=base) for base in [lambda _: START | frozen, None] * 2]
    server = DRIVERS["start"](Fleet(members, clock), START | frozen).run(4)
    assert server.fleet.sketched_jobs == {1, 2, 3, 4}
    assert [server.ways(node)[0] for node in (1, 2)] == ["base", "whole"]
    assert max(map(bits, server.ledger[-4:])) < 0.6
    with_base, without, *others = evaluated(server)
    assert_same(with_base, server.model)
    assert_same(others[0], with_base)
    assert_same(others[1], without)
    assert 0 < distance(without, server.model) < 1e-5


def test_a_node_without_m22_is_averaged_with_the_sketches(clock):
    members = [Member(train=train), Member(train=train), Member(train=train, m22=False)]
    server = DRIVERS["start"](Fleet(members, clock), START).run(3)
    assert all(entry.used for entry in server.ledger)
    assert progress(server.model) == pytest.approx(3, rel=0.03)
    assert distance(evaluated(server)[0], server.model) < 1e-3


def test_a_round_is_freed_without_a_garbage_collection(clock):
    server = server_of(clock).run(2)
    gc.collect()
    gc.disable()
    try:
        total = weakref.ref(server.strategy._exchange.total)
        server.run(2)
        assert total() is None
    finally:
        gc.enable()


def test_a_tied_embedding_travels_once_each_way_and_stays_tied(clock):
    server = server_of(clock, model=START | {"head": START["words"]}).run(4)
    assert server.fleet.sketched_jobs == {1, 2, 3, 4}
    assert bits(server.ledger[-1]) < 0.6
    for model in (server.fleet.calls[-1].model, server.model, *evaluated(server)):
        np.testing.assert_array_equal(model["head"], model["words"])
    assert progress(server.model) == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("dtype", [ml_dtypes.bfloat16, np.float16, np.float64])
def test_other_dtypes_take_the_same_way_and_the_nodes_do_not_lag(dtype, clock):
    start = {name: (tensor / 2).astype(dtype) for name, tensor in START.items()}
    server = server_of(clock, model=start).run(4)
    assert server.fleet.sketched_jobs == {1, 2, 3, 4}
    assert bits(server.ledger[-1]) < 1
    assert {typed(tensor).dtype for tensor in server.model.values()} == {np.dtype(dtype)}
    assert progress(server.model, start) == pytest.approx(4, rel=0.05)
    for model in evaluated(server):
        assert_same(model, server.model)


def test_a_server_that_changes_the_model_itself_is_followed(clock):
    server = server_of(clock).run(2)
    server.model = {name: tensor * np.float32(0.9) for name, tensor in server.model.items()}
    assert distance(evaluated(server)[0], server.model) < 1e-3  # Unfollowed, it is 0.012.
    assert bits(server.run(3).ledger[-1]) < 0.6


def test_a_resumed_server_pays_one_rounding_and_goes_on_with_layers(clock, state_in_files):
    server = server_of(clock).run(4)
    state = server.strategy.state_dict()
    server.start()
    server.strategy.load_state_dict(state)
    server.fleet.restart(1)
    before, first, *_, last = server.run(3).ledger[7:]
    assert (first.downlink, server.fleet.sketched_jobs) == ("change", set(range(1, 8)))
    assert bits(first) < 3
    assert bits(last) < 1.5 * bits(before)  # Its bases are two rounds old.
    assert distance(evaluated(server)[0], server.model) < 1e-5


def test_a_refusal_that_cannot_be_read_costs_that_node_one_model(clock):
    def garble(message, context, call_next):
        reply = call_next(message, context)
        return (
            Message(Error(reply.error.code, "{"), reply_to=message) if reply.has_error() else reply
        )

    expected, server = server_of(clock).run(5), server_of(clock).run(2)
    server.fleet.members[1].outer_mods, server.fleet.members[1].faults = (garble,), ["restart"]
    assert server.run(3).ways(1)[2:] == ["change+base", "change", "change"]
    assert bits(server.ledger[-1]) == pytest.approx(bits(expected.ledger[-1]), rel=0.05)


@pytest.mark.parametrize("rate", [0.2, 0.02])
def test_a_cap_is_kept(rate, clock):
    server = server_of(clock, codec=Adaptive(max_rate=rate), downlink=Adaptive()).run(2)
    assert {entry.status for entry in server.ledger} == {"ok"}
    assert max(8 * entry.payload_bytes / VALUES for entry in server.ledger) <= rate


@pytest.mark.parametrize("node", [1, 2])
def test_one_node_may_be_capped_from_a_later_round_on(node, clock):
    def codec(number, asked):
        is_capped = asked == node and number > 1
        return Adaptive(quality="low", max_rate=0.05) if is_capped else Adaptive()

    server = server_of(clock, codec=codec, downlink=Adaptive()).run(3)
    assert {entry.status for entry in server.ledger} == {"ok"}
    assert max(entry.spent_rate for entry in server.ledger[2:] if entry.node == node) <= 0.05
    assert progress(server.model) == pytest.approx(3, rel=0.1)


def test_rows_that_no_node_moves_get_no_noise(clock):
    def few_words(model, node, job):
        trained = train(model, node, job)
        trained["words"][100:] = model["words"][100:]
        return trained

    members = [Member(train=few_words, base=lambda _: START) for _ in range(2)]
    server = DRIVERS["start"](Fleet(members, clock), START).run(3)
    assert server.fleet.sketched_jobs == {1, 2, 3}
    for model in (server.model, *evaluated(server)):
        np.testing.assert_array_equal(model["words"][100:], START["words"][100:])


def test_a_few_zeros_that_training_holds_are_kept(clock):
    def without_self_loops(model, node, job):
        trained = train(model, node, job)
        np.fill_diagonal(trained["weight"], 0)
        return trained

    start = START | {"weight": START["weight"] * (1 - np.eye(384, dtype="f4"))}
    fleet = Fleet([Member(train=without_self_loops) for _ in range(4)], clock)
    server = DRIVERS["start"](fleet, start).run(2, 0.5)
    for model in (server.model, *evaluated(server)):
        assert not model["weight"].diagonal().any()


def test_a_long_vector_is_not_sketched(clock):
    def flat(model, node, job):
        return {"all": model["all"] + STRONG["words"].ravel()}

    fleet = Fleet([Member(train=flat) for _ in range(2)], clock)
    server = DRIVERS["start"](fleet, {"all": START["words"].ravel()}).run(3)
    assert ({entry.status for entry in server.ledger}, fleet.sketched_jobs) == ({"ok"}, set())
