"""What goes down, to whom, and what it costs."""

from itertools import pairwise

import numpy as np
import pytest
from flwr.app import Message, RecordDict
from flwr.serverapp.strategy import FedAvg

from m22_flwr import M22, Adaptive, M22Plus, SettingsError, Unbiased, Uncompressed
from tests.flower.federation import (
    LOW_RATE,
    Federation,
    Node,
    Watched,
    assert_same,
    distance,
    entry_of,
    from_record,
    gradient_step,
    loss,
    mean,
    recording,
    to_record,
)

RNG = np.random.default_rng(1)
START = {
    "weight": RNG.normal(0, 0.1, (128, 96)).astype("f4"),
    "bias": RNG.normal(0, 0.1, 96).astype("f4"),
}
VALUES = 128 * 96 + 96
CODEC = M22Plus(rate=1)

#: A first model. Its spacing is a power of two, so it may have half a bit more or less.
FIRST_BITS = pytest.approx(9, abs=0.7)


def nudge(model, node, config):
    return model | {
        n: (0.8 * model[n] + 0.2 * t).astype("f4")
        for n, t in gradient_step(model, node, config).items()
    }


def bits(entry):
    return 8 * entry.downlink_bytes / VALUES


def test_a_node_gets_one_whole_model_and_then_changes_within_the_budget(api):
    watched = Watched(nudge)
    federation, seen, models = Federation(api, [Node(watched), Node(nudge)]), [], [START]
    inner = recording(federation, seen, lambda replies: models.append(mean(replies)) or models[-1])
    strategy = federation.wrap(inner, codec=Uncompressed(), downlink=CODEC)
    final = federation.train(strategy, rounds=5, model=START)

    entries = [entry for entry in strategy.ledger if entry.node == 1]
    assert [entry.downlink for entry in entries] == ["whole"] + ["change"] * 4
    assert bits(entries[0]) == FIRST_BITS
    assert all(0.9 < bits(entry) <= 1 for entry in entries[1:])
    inquiry, *blobs = (size for _, node, _, (size,) in federation.sent if node == 1)
    assert [inquiry + blobs[0], *blobs[1:]] == [entry.downlink_bytes for entry in entries]
    assert all(0 < distance(*pair) < 0.01 for pair in zip(watched.starts, models, strict=False))
    # The node's step is added to the server's model, and that is the result.
    step = watched.ends[-1]["weight"] - watched.starts[-1]["weight"]
    np.testing.assert_allclose(seen[-2]["weight"], models[-2]["weight"] + step, atol=1e-7)
    assert_same(final, models[-1])


@pytest.mark.parametrize("codec", [CODEC, Uncompressed()], ids=repr)
def test_training_and_evaluation_share_the_copy_and_both_are_billed(api, codec):
    watched = Watched(nudge)
    federation = Federation(api, [Node(watched)])
    inner = federation.fedavg(
        fraction_evaluate=1.0, **({"min_evaluate_nodes": 1} if api == "message" else {})
    )
    strategy = federation.wrap(inner, downlink=codec)
    federation.train(strategy, rounds=3, model=START)
    assert [entry.downlink for entry in strategy.ledger] == ["whole", "kept", "kept"]
    assert strategy.ledger[2].downlink_bytes < 64
    assert_same(federation.nodes[1].evaluated[1], watched.starts[2])
    assert [kind for _, _, kind, _ in federation.sent[1:]] == ["train", "evaluate"] * 3
    assert strategy.ledger.downlink_bytes == sum(sum(sizes) for *_, sizes in federation.sent)


def test_a_whole_downlink_is_billed_as_it_is_sent(two_apis):
    federation = Federation(two_apis, [Node(), Node()])
    strategy = federation.wrap(federation.fedavg(fraction_evaluate=1.0), codec=LOW_RATE)
    federation.train(strategy, rounds=2)
    assert {(e.downlink, e.downlink_bytes) for e in strategy.ledger} == {
        ("plain", 4 * VALUES + 256)
    }
    assert strategy.ledger.downlink_bytes == 8 * (4 * VALUES + 256)


def test_a_change_is_encoded_once_for_all_nodes(monkeypatch):
    calls, compress = [], M22Plus.compress
    monkeypatch.setattr(M22Plus, "compress", lambda *given: calls.append(1) or compress(*given))
    federation = Federation("message", [Node(nudge)] * 5)
    federation.train(federation.wrap(codec=Uncompressed(), downlink=CODEC), rounds=3, model=START)
    assert len(calls) == 2


@pytest.mark.parametrize("codec", [Unbiased(rate=0.5), M22(m=6, rate=0.5)], ids=repr)
def test_a_codec_that_overshoots_does_not_make_the_copy_run_away(codec):
    watched = Watched(nudge)
    federation = Federation("message", [Node(watched)])
    strategy = federation.wrap(codec=Uncompressed(), downlink=codec)
    assert distance(federation.train(strategy, rounds=12, model=START), watched.starts[-1]) < 0.3
    assert {entry.downlink for entry in strategy.ledger[1:]} == {"change"}


@pytest.mark.parametrize("share", [1.0, 0.125], ids=["all", "few"])
@pytest.mark.parametrize("codec", [CODEC, Adaptive(), Uncompressed()], ids=repr)
def test_a_frozen_tensor_arrives_once_and_stays_as_it_came(two_apis, codec, share):
    frozen = RNG.normal(size=(200, 200)).astype("f4")
    nodes = [Node(Watched(nudge)) for _ in range(2 if share == 1 else 16)]
    federation = Federation(two_apis, nodes)
    fraction = {"fraction_train" if two_apis == "message" else "fraction_fit": share}
    strategy = federation.wrap(federation.fedavg(**fraction), codec=LOW_RATE, downlink=codec)
    final = federation.train(strategy, 4 if share == 1 else 12, START | {"frozen": frozen})
    np.testing.assert_array_equal(final["frozen"], frozen)
    assert max(len(node.train.starts) for node in nodes) > 2
    first, *others = (start["frozen"] for node in nodes for start in node.train.starts)
    assert distance({"frozen": first}, {"frozen": frozen}) <= (
        0 if codec == Uncompressed() else 1e-5
    )
    assert all(np.array_equal(each, first) for each in others)
    for number in federation.nodes:
        entries = [entry for entry in strategy.ledger if entry.node == number]
        for last, entry in pairwise(entries):
            assert entry.downlink == "change" or entry.round - last.round > 10


def test_nodes_that_are_hardly_asked_again_get_the_same_model_and_store_nothing():
    nodes = [Node(Watched(nudge)) for _ in range(20)]
    federation = Federation("message", nodes)
    inner = federation.fedavg(fraction_train=0.1)
    strategy = federation.wrap(inner, codec=Unbiased(), downlink=CODEC)
    federation.train(strategy, rounds=3, model=START)
    assert [(entry.downlink, bits(entry)) for entry in strategy.ledger] == [
        ("whole", FIRST_BITS)
    ] * 6
    assert not any(context.state for context in federation.contexts.values())
    assert_same(*(nodes[entry.node - 1].train.starts[0] for entry in strategy.ledger[:2]))


def test_a_rate_may_change_with_the_round_and_the_node():
    federation = Federation("message", [Node(nudge)] * 2)
    strategy = federation.wrap(downlink=lambda number, node: M22Plus(rate=number * node / 2))
    federation.train(strategy, rounds=3, model=START)
    assert [bits(entry_of(strategy, 3, node)) for node in (1, 2)] == pytest.approx(
        [1.5, 3], rel=0.05
    )


@pytest.mark.parametrize("codec", [CODEC, Adaptive(), Uncompressed()], ids=repr)
def test_each_node_may_get_a_model_of_its_own(codec):
    models = {node: {n: t * node for n, t in START.items()} for node in range(1, 7)}

    class Personal(FedAvg):
        def configure_train(self, server_round, arrays, config, grid):
            for node, model in models.items():
                yield Message(
                    RecordDict({"arrays": to_record(model), "config": config}), node, "train"
                )

        def aggregate_train(self, server_round, replies):
            models.update(
                {r.metadata.src_node_id: from_record(r.content["arrays"]) for r in replies}
            )
            return None, None

    nodes = [
        Node(Watched(lambda model, *_: {n: t + 0.01 for n, t in model.items()})) for _ in models
    ]
    federation = Federation("message", nodes)
    federation.train(
        federation.wrap(federation.fedavg(Personal), codec=Uncompressed(), downlink=codec), rounds=3
    )
    for number, node in enumerate(nodes, start=1):
        assert (
            distance(node.train.starts[2], {n: t * number + 0.02 for n, t in START.items()}) < 0.01
        )
        assert distance(models[number], {n: t * number + 0.03 for n, t in START.items()}) < 1e-10


@pytest.mark.parametrize("codec", [CODEC, Adaptive(max_rate=1)], ids=repr)
def test_another_model_altogether_goes_down_whole(two_apis, codec):
    watched, other = Watched(nudge), {name: tensor[::-1] for name, tensor in START.items()}
    federation = Federation(two_apis, [Node(watched)])
    strategy = federation.wrap(
        recording(federation, [], lambda _: other), codec=LOW_RATE, downlink=codec
    )
    federation.train(strategy, rounds=2, model=START)
    assert strategy.ledger[1].downlink == "whole"
    assert distance(watched.starts[1], other) < (1e-4 if codec is CODEC else 0.02)


def test_the_strategy_never_sees_the_word_on_the_copy():
    seen, federation = [], Federation("legacy-mod", [Node()])
    inner = federation.fedavg(fit_metrics_aggregation_fn=lambda found: seen.extend(found) or {})
    assert loss(federation.train(federation.wrap(inner, downlink=CODEC))) < 1
    assert seen == [(10, {"train_loss": 1.0})]
    federation = Federation("message", [Node()])
    result = federation.wrap(downlink=CODEC).start(federation, to_record(START), 1)
    assert set(result.train_metrics_clientapp[1]) == {
        "train_loss",
        "m22-up-bytes",
        "m22-down-bytes",
    }


def test_a_downlink_that_is_no_codec_is_refused():
    with pytest.raises(SettingsError, match="downlink must be"):
        Federation("message", []).wrap(downlink=0.3)


def test_a_step_of_signs_is_added_to_the_servers_model_and_not_to_its_rounding():
    """On a coarse grid, such a reply has few distinct values, as a quantized tensor has."""
    signs = 0.02 * np.sign(START["weight"][::-1])
    federation = Federation("message", [Node(lambda m, *_: {"weight": m["weight"] + signs})])
    strategy = federation.wrap(codec=Uncompressed(), downlink=Adaptive())
    final = federation.train(strategy, 4, {"weight": START["weight"]})
    np.testing.assert_allclose(final["weight"], START["weight"] + 4 * signs, atol=1e-6)
