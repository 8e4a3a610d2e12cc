"""Runs that an inexact model could lead astray end as they do without M22, with no setting."""

import numpy as np
import pytest

from tests.flower.drivers import StartDriver
from tests.flower.federation import Federation, Node, distance, mean, recording
from tests.flower.fleet import Fleet, Member

RNG = np.random.default_rng(0)
SHAPE = (200, 200)
TRUTH = RNG.standard_normal(SHAPE, "f4")
#: Each node's own optimum lies a little off the truth.
OPTIMA = TRUTH + 0.03 * RNG.standard_normal((5, *SHAPE), "f4")


def near_truth(gap):
    return {"w": TRUTH + gap * np.random.default_rng(1).standard_normal(SHAPE, "f4")}


def loss(model):
    return float(np.mean((model["w"] - OPTIMA[0]) ** 2))


def descending(rate):
    def train(model, node, config):
        return {"w": model["w"] - rate(config["server-round"]) * (model["w"] - OPTIMA[node])}

    return train


def both_runs(train, model, rounds, strategy=lambda federation: federation.fedavg()):
    """The last model without M22, and with it."""
    for is_wrapped in (False, True):
        federation = Federation("message", [Node(train) for _ in range(4)])
        inner = strategy(federation)
        yield federation.train(federation.wrap(inner) if is_wrapped else inner, rounds, model)


def test_nodes_that_only_score_a_finished_model_report_its_loss(two_apis):
    model, federation = near_truth(0.02), Federation(two_apis, [Node(), Node()])
    idle = {"fraction_train": 0.0} if two_apis == "message" else {}
    inner = federation.fedavg(fraction_evaluate=1.0, **idle)
    inner.configure_fit = lambda *_: []
    federation.train(federation.wrap(inner), model=model)
    for node in federation.nodes.values():
        (scored,) = node.evaluated
        assert 0 < abs(loss(scored) / loss(model) - 1) < 0.01


def test_a_model_that_converges_fast_ends_as_close():
    plain, compressed = both_runs(descending(lambda _: 0.5), near_truth(0.3), 4)
    assert loss(compressed) == pytest.approx(loss(plain), rel=0.05)


def test_server_momentum_ends_as_close():
    def momentum(federation):
        return federation.fedavg(federation.strategies.FedAvgM, server_momentum=0.8)

    plain, compressed = both_runs(descending(lambda _: 0.05), near_truth(0.3), 16, momentum)
    assert loss(compressed) == pytest.approx(loss(plain), rel=0.05)


def test_an_outer_nesterov_step_ends_as_close():
    def nesterov(federation):
        state = near_truth(0.3) | {"velocity": 0}

        def step(replies):
            change = mean(replies)["w"] - state["w"]
            state["velocity"] = 0.9 * state["velocity"] + change
            state["w"] = state["w"] + 0.7 * (change + 0.9 * state["velocity"])
            return {"w": state["w"]}

        return recording(federation, [], step)

    plain, compressed = both_runs(descending(lambda _: 0.02), near_truth(0.3), 12, nesterov)
    assert loss(compressed) == pytest.approx(loss(plain), rel=0.05)


def test_a_round_that_diverged_leaves_no_trace_once_it_is_rolled_back(clock):
    def train(model, node, job):
        return {"w": model["w"] - (300 if job == 3 else 0.2) * (model["w"] - OPTIMA[node])}

    found = []
    for m22 in (False, True):
        fleet = Fleet([Member(train=train, m22=m22) for _ in range(4)], clock)
        server = StartDriver(fleet, near_truth(0.3))
        good = server.run(2).model
        server.run(1).evaluate()
        server.model = good
        server.evaluate()
        on_the_nodes = fleet.calls[-1].model
        found.append([loss(on_the_nodes), loss(server.run(3).model)])
    assert found[1] == pytest.approx(found[0], rel=0.02)


def test_a_probe_shrinks_with_the_steps_so_that_it_cannot_drown_them():
    seen = {}

    def train(model, node, config):
        seen[config["server-round"], node] = model["w"].copy()
        return {"w": model["w"] + np.float32(1e-5) * TRUTH[::-1]}

    federation = Federation("message", [Node(train), Node(train)])
    federation.train(federation.wrap(federation.fedavg()), 3, {"w": TRUTH})
    first, last = (np.std(seen[number, 1] - seen[number, 2]) for number in (1, 3))
    assert first > 1e-3
    assert last < 1e-4


def test_uniform_weights_as_torch_draws_them_are_sketched_from_the_first_round():
    def first_reply(weights):
        def train(model, node, config):
            return {"w": model["w"] + np.float32(1e-4) * np.tile(TRUTH, (4, 4))}

        federation = Federation("message", [Node(train), Node(train)])
        strategy = federation.wrap(federation.fedavg())
        federation.train(strategy, 1, {"w": weights.astype("f4")})
        return strategy.ledger[0].payload_bytes

    rng = np.random.default_rng(2)
    uniform, normal = rng.uniform(-1, 1, (800, 800)) / 10, rng.normal(size=(800, 800)) / 17
    assert first_reply(uniform) == pytest.approx(first_reply(normal), rel=0.1)
    assert first_reply(normal.clip(-0.1, 0.1)) > 2 * first_reply(normal)


def test_variances_inside_one_flat_array_stay_positive():
    variances = np.geomspace(0.02, 1, 64, dtype="f4")

    def train(model, node, config):
        weights, held = model["flat"][:-64], model["flat"][-64:]
        assert held.min() > 0
        weights = weights - 0.05 * (weights - 0.1 * OPTIMA[node].ravel())
        return {"flat": np.concatenate([weights, (held + variances) / 2])}

    start = {"flat": np.concatenate([0.1 * near_truth(0.3)["w"].ravel(), np.ones(64, "f4")])}
    plain, compressed = both_runs(train, start, 10)
    np.testing.assert_allclose(compressed["flat"][-64:], plain["flat"][-64:], rtol=0.3)
    assert distance(compressed, plain) < 0.005


def test_nodes_that_miss_rounds_share_the_versions_that_the_server_keeps(clock, monkeypatch):
    def train(model, node, job):
        return {"w": model["w"] - 0.1 * (model["w"] - OPTIMA[node % 5])}

    monkeypatch.setenv("M22_SERVER_MB", str(2 * TRUTH.nbytes / 2**20))
    fleet = Fleet([Member(train=train) for _ in range(8)], clock)
    server = StartDriver(fleet, near_truth(0.3)).run(2).run(8, share=0.875)
    assert {entry.downlink for entry in server.ledger[8:]} == {"change"}
    assert sum(array.nbytes for array in server.strategy.state_dict().values()) < TRUTH.nbytes


@pytest.mark.parametrize("share", [1.0, 0.25], ids=["all", "few"])
def test_a_run_that_a_sketch_could_not_keep_up_with_gets_none(share, clock):
    def train(model, node, job):
        return {"w": 0.6 * model["w"] + 0.4 * TRUTH}

    fleet = Fleet([Member(train=train) for _ in range(4)], clock)
    server = StartDriver(fleet, near_truth(0.03)).run(5, share)
    assert not fleet.sketched_jobs
    assert np.std(server.model["w"] - TRUTH) == pytest.approx(0.03 * 0.6**5, rel=0.2)
