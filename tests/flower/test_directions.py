"""A large model's strong directions and fresh signs, in whole runs."""

import numpy as np
import pytest

import m22_flwr
from m22_flwr import Adaptive
from m22_flwr.planner.folding import rounds_held
from m22_flwr.planner.harm import concentration
from tests.flower.drivers import STRATEGIES
from tests.flower.federation import directed, distance
from tests.flower.fleet import Fleet, Member

BOTH = {"codec": Adaptive(), "downlink": Adaptive()}
RNG = np.random.default_rng(0)
START = {
    "words": RNG.standard_normal((6000, 192), "f4"),
    "weight": RNG.standard_normal((768, 768), "f4"),
}
STRONG = {name: 0.01 * directed(RNG, tensor.shape, 1) for name, tensor in START.items()}
VALUES = sum(tensor.size for tensor in START.values())


def train(model, node, job):
    """Nine tenths of a step's energy lie in four directions, which all nodes share."""
    rng = np.random.default_rng([node, job])
    steps = {n: step + (rng.random(step.shape, "f4") - 0.5) / 90 for n, step in STRONG.items()}
    trained = {name: (model[name] + step).astype(model[name].dtype) for name, step in steps.items()}
    return trained | ({"head": trained["words"]} if "head" in model else {})


def server_of(clock, nodes=2, driver="start", model=START, older=(), **options):
    members = [Member(train=train, base=lambda context: model) for _ in range(nodes)]
    members += [Member(train=train, library=each) for each in older]
    return STRATEGIES[driver](Fleet(members, clock), model, **BOTH | options)


def progress(model, start=START):
    """How many true steps a model has made."""
    moved = sum(np.sum((model[n].astype("f4") - start[n]) * step) for n, step in STRONG.items())
    return moved / sum(np.sum(step**2) for step in STRONG.values())


def bits(entry):
    return 8 * (entry.payload_bytes + entry.downlink_bytes) / VALUES


@pytest.mark.parametrize("driver", STRATEGIES)
def test_the_fold_narrows_past_what_the_whole_update_would_bear(driver, clock):
    server = server_of(clock, driver=driver).run(5)
    plan = server.strategy._exchange.planner.last
    assert plan.fold >= 32
    assert plan.policy.subspace.across in (["words"], ["0"])
    assert bits(server.ledger[-1]) < 0.4  # With a fold alone, it is 1.
    assert progress(server.model) == pytest.approx(5, rel=0.02)
    assert progress(server.fleet.calls[-1].model) == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize(("nodes", "share"), [(4, 0.5), (6, 0.34)], ids=["fresh", "held"])
def test_nodes_that_were_away_catch_up_from_the_steps(nodes, share, clock):
    server = server_of(clock, nodes).run(8, share)
    for call in server.fleet.calls:
        assert progress(call.model) == pytest.approx(call.job - 1, rel=0.03, abs=0.01)
    assert {entry.downlink for entry in server.ledger} == {"base", "change"}
    assert np.mean([8 * entry.downlink_bytes / VALUES for entry in server.ledger]) < 0.8


def test_signs_last_longer_than_a_node_is_away():
    assert [rounds_held(share) for share in (1, 0.5, 0.2, 0.1, 0.001)] == [1, 1, 6, 13, 1498]


def test_a_tied_embedding_travels_once_each_way_and_stays_tied(clock):
    server = server_of(clock, model=START | {"head": START["words"]}).run(4)
    assert bits(server.ledger[-1]) < 0.5
    held = server.fleet.calls[-1].model
    np.testing.assert_array_equal(held["head"], held["words"])
    assert progress(held) == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize("dtype", [np.float16, np.float64])
def test_other_dtypes_take_the_same_way(dtype, clock):
    start = {name: (tensor / 16).astype(dtype) for name, tensor in START.items()}
    server = server_of(clock, model=start).run(4)
    held = server.fleet.calls[-1].model
    assert {tensor.dtype for tensor in held.values()} == {np.dtype(dtype)}
    assert progress(held, start) == pytest.approx(3, rel=0.02)
    assert bits(server.ledger[-1]) < 0.5


def test_a_server_that_changes_the_model_itself_is_followed(clock):
    server = server_of(clock).run(2)
    server.model = {name: tensor * np.float32(0.9) for name, tensor in server.model.items()}
    sent = server.model
    assert distance(server.run(1).fleet.calls[-1].model, sent) < 0.004  # Unfollowed, it is 0.012.


def test_lost_files_of_steps_cost_bytes_only(clock):
    server = server_of(clock, nodes=4).run(3, 0.25)
    for path in server.strategy._exchange.downlink._history.steps._scratch._folder.iterdir():
        path.unlink()
    server.run(1)
    assert {entry.status for entry in server.ledger} == {"ok"}
    assert min(progress(call.model) for call in server.fleet.calls[-4:]) > 2


def test_a_resumed_server_goes_on_from_its_steps(clock, monkeypatch):
    monkeypatch.setattr("m22_flwr.flower.node.state.MOST_CONTEXT_BYTES", 1000)
    server = server_of(clock).run(4)
    state = server.strategy.state_dict()
    server.start(**BOTH)
    server.strategy.load_state_dict(state)
    server.fleet.restart(1)
    server.run(1)
    assert max(map(bits, server.ledger[-2:])) < 1.2 * bits(server.ledger[-3])
    assert progress(server.fleet.calls[-1].model) == pytest.approx(4, rel=0.02)


def test_with_a_released_node_all_fold_alone(released, clock):
    server = server_of(clock, nodes=1, older=[released]).run(4)
    assert {entry.status for entry in server.ledger} == {"ok"}
    assert progress(server.model) == pytest.approx(4, rel=0.1)
    assert progress(server.fleet.calls[-1].model) == pytest.approx(3, rel=0.15)
    if hasattr(released, "M22Mod"):
        assert not server.strategy._exchange.planner.last.policy.subspace.has_directions
        assert bits(server.ledger[-1]) < 1.3


def test_a_cap_is_kept(clock):
    server = server_of(clock, codec=m22_flwr.Adaptive(max_rate=0.2)).run(2)
    assert max(8 * entry.payload_bytes / VALUES for entry in server.ledger) <= 0.2


def test_the_few_rows_that_move_in_an_embedding_do_not_make_an_update_white():
    words = np.zeros((30_000, 192), "f4")
    words[::50] = np.random.default_rng(0).standard_normal((600, 192))
    assert concentration({"words": words}) < 1.5
    assert concentration({"words": words, "weight": STRONG["weight"]}) > 10


def with_dead_units(model, node, job):
    """Half of each matrix's rows and columns never move."""
    trained = train(model, node, job)
    for name, tensor in trained.items():
        tensor[::2], tensor[:, ::2] = model[name][::2], model[name][:, ::2]
    return trained


def test_zeros_that_a_compressed_model_has_by_chance_cost_no_directions(clock, warnings):
    fleet = Fleet([Member(train=with_dead_units) for _ in range(4)], clock)
    server = STRATEGIES["start"](fleet, START, **BOTH).run(2, 0.5)
    assert all(np.mean(call.model["weight"] == 0) > 2e-4 for call in fleet.calls[:2])
    assert max(entry.error for entry in server.ledger) < 1  # Without directions, it is over 3.
    assert not warnings


def test_a_few_zeros_that_training_holds_are_kept_among_those_of_chance(clock):
    def without_self_loops(model, node, job):
        trained = with_dead_units(model, node, job)
        np.fill_diagonal(trained["weight"], 0)
        return trained

    start = START | {"weight": START["weight"] * (1 - np.eye(768, dtype="f4"))}
    fleet = Fleet([Member(train=without_self_loops) for _ in range(4)], clock)
    server = STRATEGIES["start"](fleet, start, **BOTH).run(2, 0.5)
    assert not server.model["weight"].diagonal().any()


def scaled(strong, white):
    def train_scaled(model, node, job):
        rng = np.random.default_rng([node, job])
        return {
            name: model[name] + strong * step + white * (rng.random(step.shape, "f4") - 0.5) / 90
            for name, step in STRONG.items()
        }

    return train_scaled


@pytest.mark.parametrize(
    ("last", "is_named"),
    [
        (Member(train=scaled(1, 0.2), config={"m22-rate": 0.3}), False),
        (Member(train=scaled(10, 0.2)), True),
    ],
    ids=["sends no directions", "long in its directions alone"],
)
def test_a_node_is_an_outlier_by_its_whole_update(last, is_named, clock, warnings):
    members = [Member(train=scaled(1, 0.2)), Member(train=scaled(1, 0.2)), last]
    STRATEGIES["start"](Fleet(members, clock), START, **BOTH).run(2)
    assert any("node 3 sent an update over 3 times" in line for line in warnings) == is_named
