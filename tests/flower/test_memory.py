"""Memory across rounds, in `Context.state`."""

import ml_dtypes
import numpy as np
import pytest

from m22_flwr import M22
from tests.flower.federation import (
    Federation,
    Node,
    assert_same,
    entry_of,
    from_record,
    gradient_step,
    initial_model,
    loss,
    to_record,
)

CODEC = M22(m=0, bits=2, keep=0.2)
PLACEMENTS = ("update", "model")
RESIDUAL_KEY = "m22.memory"
#: Rounds. An older residual is dropped.
MAX_AGE = 20


def residual(federation, node=1):
    stored = from_record(federation.contexts[node].state[RESIDUAL_KEY])
    return [tensor.view(ml_dtypes.bfloat16).astype(np.float32) for tensor in stored.values()]


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_nothing_is_lost_with_weight_one(api, placement):
    """The server's model plus the node's memory is the sum of all steps."""
    step = gradient_step(initial_model(), 1, {})

    def constant(model, node, config):
        return {name: tensor + step[name] for name, tensor in model.items()}

    federation = Federation(api, [Node(constant)])
    strategy = federation.wrap(codec=CODEC, memory=1, memory_placement=placement)
    weight = federation.train(strategy, rounds=4)["weight"]
    assert np.abs(weight - 4 * step["weight"]).max() > 0.05
    np.testing.assert_allclose(weight + residual(federation)[0], 4 * step["weight"], atol=2e-3)


@pytest.mark.parametrize(("placement", "share"), [("update", 0.0), ("model", 0.5)])
def test_only_the_papers_placement_moves_the_start_of_training(api, placement, share):
    first = Federation(api, [Node()])
    options = {"codec": CODEC, "memory": 0.5, "memory_placement": placement}
    sent = first.train(first.wrap(**options))["weight"]

    starts = []

    def watching(model, node, config):
        starts.append(model["weight"])
        return gradient_step(model, node, config)

    second = Federation(api, [Node(watching)])
    second.train(second.wrap(**options), rounds=2)
    np.testing.assert_allclose(starts[1], sent + share * residual(first)[0], atol=1e-7)


def test_weight_zero_keeps_nothing_and_clears_what_was_kept(api):
    federation = Federation(api, [Node()])
    federation.train(federation.wrap(codec=CODEC, memory=1))
    assert RESIDUAL_KEY in federation.contexts[1].state
    federation.train(federation.wrap(codec=CODEC, memory=0))
    assert not federation.contexts[1].state


def test_each_node_has_its_own_memory(api):
    pair, alone = Federation(api, [Node(), Node()]), Federation(api, [Node()])
    for federation in (pair, alone):
        federation.train(federation.wrap(codec=CODEC, memory=1))
    np.testing.assert_array_equal(residual(pair, 1)[0], residual(alone, 1)[0])
    assert not np.array_equal(residual(pair, 1)[0], residual(pair, 2)[0])


def test_running_statistics_and_integers_have_no_memory(api):
    rng = np.random.default_rng(0)
    model = {"conv.weight": np.zeros((16, 8, 3, 3), np.float32)}
    for name in ("weight", "bias", "running_mean", "running_var"):
        model[f"norm.{name}"] = np.ones(16, np.float32)
    model["norm.num_batches_tracked"] = np.array(0)

    def train(model, node, config):
        return {
            name: tensor + (rng.random(tensor.shape, np.float32) if tensor.ndim else 1)
            for name, tensor in model.items()
        }

    federation = Federation(api, [Node(train)])
    federation.train(federation.wrap(codec=CODEC, memory=1), model=model)
    expected = list(model)[:3] if api == "message" else ["0", "1", "2"]
    assert list(federation.contexts[1].state[RESIDUAL_KEY]) == expected


def test_a_restarted_node_goes_on_without_its_memory(api):
    federation = Federation(api, [Node(), Node()])
    federation.before_round = lambda number: number == 3 and federation.contexts[2].state.clear()
    strategy = federation.wrap(codec=CODEC, memory=1)
    assert loss(federation.train(strategy, rounds=4)) < 0.5
    assert {entry.status for entry in strategy.ledger} == {"ok"}
    notes = {(entry.round, entry.node): entry.detail for entry in strategy.ledger if entry.detail}
    assert notes == {(3, 2): "residual lost, as after a restart"}


@pytest.mark.parametrize("age", [MAX_AGE, MAX_AGE + 1])
def test_a_node_that_sat_out_too_long_drops_its_memory(api, age):
    def run(forget):
        federation = Federation(api, [Node(), Node()])

        def before_round(number):
            if number == 1 + age and forget:
                federation.contexts[2].state.clear()

        federation.before_round = before_round
        federation.get_node_ids = lambda: [1, 2] if federation.round in (0, age) else [1]
        strategy = federation.wrap(codec=CODEC, memory=1)
        return federation.train(strategy, rounds=1 + age), entry_of(strategy, 1 + age, 2)

    (model, entry), (without_memory, _) = run(forget=False), run(forget=True)
    assert entry.status == "ok"
    assert np.array_equal(model["weight"], without_memory["weight"]) == (age > MAX_AGE)
    expired = "; residual dropped as too old" * (age > MAX_AGE)
    assert entry.detail == "first payload since round 1" + expired


@pytest.mark.parametrize(
    ("connected", "memory", "kept"), [(4, None, True), (5, None, False), (5, 1, True)]
)
def test_by_default_a_sparsely_sampled_fleet_keeps_no_memory(
    api, connected, memory, kept, monkeypatch
):
    monkeypatch.setattr(M22, "default_memory", 1.0)
    federation = Federation(api, [Node()] * connected)
    share = {"fraction_train" if api == "message" else "fraction_fit": 1 / connected}
    federation.train(federation.wrap(federation.fedavg(**share), codec=CODEC, memory=memory))
    assert sum(bool(context.state) for context in federation.contexts.values()) == kept


def test_memory_from_an_earlier_run_is_dropped(api):
    federation = Federation(api, [Node()])
    expected = federation.train(federation.wrap(codec=CODEC, memory=1))
    assert_same(federation.train(federation.wrap(codec=CODEC, memory=1)), expected)


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_memory_of_another_shape_is_dropped(api, placement):
    def growing(model, node, config):
        if federation.round == 2:
            return {**model, "weight": np.ones((128, 100), np.float32)}
        return {name: tensor + np.float32(0.1) for name, tensor in model.items()}

    federation = Federation(api, [Node(growing)])
    strategy = federation.wrap(codec=CODEC, memory=1, memory_placement=placement)
    assert federation.train(strategy, rounds=4)["weight"].shape == (128, 100)
    assert [entry.status for entry in strategy.ledger] == ["ok", "reshaped", "ok", "ok"]
    assert "the model's shape changed" in strategy.ledger[2].detail
    assert strategy.ledger[3].detail == ""


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_a_failed_round_leaves_the_memory_as_it_was(api, placement):
    kept = []

    def failing_once(model, node, config):
        trained = gradient_step(model, node, config)
        trained["weight"][0, 0] *= np.nan if federation.round == 2 else 1
        return trained

    federation = Federation(api, [Node(failing_once)])
    federation.before_round = lambda number: number > 1 and kept.append(residual(federation))
    strategy = federation.wrap(codec=CODEC, memory=1, memory_placement=placement)
    federation.train(strategy, rounds=3)
    assert [entry.status for entry in strategy.ledger] == ["ok", "failed", "ok"]
    np.testing.assert_array_equal(kept[0][0], kept[1][0])


@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize(
    "junk",
    [np.full((128, 96), 0x7FC0, np.uint16), np.ones(3, np.uint16), np.ones((128, 96))],
    ids=["nan", "shape", "dtype"],
)
def test_damaged_memory_is_dropped(placement, junk):
    federation = Federation("message", [Node()])

    def before_round(number):
        if number == 2:
            federation.contexts[1].state[RESIDUAL_KEY] = to_record({"weight": junk})

    federation.before_round = before_round
    strategy = federation.wrap(codec=CODEC, memory=1, memory_placement=placement)
    federation.train(strategy, rounds=2)
    assert (strategy.ledger[1].status, strategy.ledger[1].detail[:13]) == ("ok", "residual lost")


def test_a_layer_that_is_frozen_stops_moving():
    seen = []

    def freezing(model, node, config):
        seen.append(model["weight"])
        trained = gradient_step(model, node, config)
        return trained | ({"weight": model["weight"]} if federation.round > 1 else {})

    federation = Federation("message", [Node(freezing)])
    model = federation.train(federation.wrap(codec=CODEC, memory=1), rounds=3)
    np.testing.assert_array_equal(model["weight"], seen[1])


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_memory_does_not_diverge_under_a_codec_that_overshoots(placement):
    rng = np.random.default_rng(0)

    def wandering(model, node, config):
        return {k: v + rng.laplace(size=v.shape).astype(np.float32) for k, v in model.items()}

    federation = Federation("message", [Node(wandering)])
    codec = M22(m=8, bits=1, keep=0.6)
    federation.train(federation.wrap(codec=codec, memory=1, memory_placement=placement), rounds=20)
    step = np.sqrt(2 * 128 * 96)
    assert np.linalg.norm(residual(federation)[0]) < 1.1 * step
