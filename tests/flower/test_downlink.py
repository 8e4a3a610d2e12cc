"""What goes down, to whom, and what it costs."""

import gc

import numpy as np
import pytest
from flwr.app import Message, RecordDict
from flwr.serverapp.strategy import FedAvg

from m22_flwr import M22, Adaptive, M22Plus, SettingsError, Unbiased, Uncompressed
from m22_flwr.exchange.server.holdings import ServerCopy
from m22_flwr.references import coding
from tests.flower.federation import (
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

#: A whole model's names and headers, of under 200 bytes, come on top of its rate.
HEADER_BITS = 8 * 200 / 12_384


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
    assert 7.8 < bits(entries[0]) <= 8 + HEADER_BITS
    assert all(0.9 < bits(entry) <= 1 for entry in entries[1:])
    assert [sizes for _, node, _, sizes in federation.sent if node == 1] == [
        [e.downlink_bytes] for e in entries
    ]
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
    assert [kind for _, _, kind, _ in federation.sent] == ["train", "evaluate"] * 3
    assert strategy.ledger.downlink_bytes == sum(sum(sizes) for *_, sizes in federation.sent)


def test_a_whole_downlink_is_billed_as_it_is_sent(two_apis):
    federation = Federation(two_apis, [Node(), Node()])
    strategy = federation.wrap(federation.fedavg(fraction_evaluate=1.0))
    federation.train(strategy, rounds=2)
    assert {(e.downlink, e.downlink_bytes) for e in strategy.ledger} == {
        ("plain", 4 * VALUES + 256)
    }
    assert strategy.ledger.downlink_bytes == 8 * (4 * VALUES + 256)


def test_a_model_is_encoded_once_for_all_nodes(monkeypatch):
    calls, encode = [], coding.encode
    monkeypatch.setattr(coding, "encode", lambda *a, **k: calls.append(1) or encode(*a, **k))
    federation = Federation("message", [Node(nudge)] * 5)
    federation.train(federation.wrap(downlink=CODEC), rounds=3, model=START)
    assert len(calls) == 3


@pytest.mark.parametrize("codec", [Unbiased(rate=0.5), M22(m=6, rate=0.5)], ids=repr)
def test_a_codec_that_overshoots_does_not_make_the_copy_run_away(codec):
    watched = Watched(nudge)
    federation = Federation("message", [Node(watched)])
    strategy = federation.wrap(codec=Uncompressed(), downlink=codec)
    assert distance(federation.train(strategy, rounds=12, model=START), watched.starts[-1]) < 0.3
    assert {entry.downlink for entry in strategy.ledger[1:]} == {"change"}


@pytest.mark.parametrize("share", [1.0, 0.125], ids=["all", "few"])
@pytest.mark.parametrize("codec", [CODEC, Uncompressed()], ids=repr)
def test_a_frozen_tensor_arrives_exactly_and_once(two_apis, codec, share):
    frozen = RNG.normal(size=(200, 200)).astype("f4")
    nodes = [Node(Watched(nudge)) for _ in range(2 if share == 1 else 16)]
    federation = Federation(two_apis, nodes)
    fraction = {"fraction_train" if two_apis == "message" else "fraction_fit": share}
    strategy = federation.wrap(federation.fedavg(**fraction), downlink=codec)
    federation.train(strategy, rounds=4 if share == 1 else 12, model=START | {"frozen": frozen})
    assert max(len(node.train.starts) for node in nodes) > 2
    for number, node in enumerate(nodes, start=1):
        entries = [entry for entry in strategy.ledger if entry.node == number]
        assert sum(e.downlink_bytes > 0.75 * frozen.nbytes for e in entries if e.round > 1) <= 1
        for entry, start in zip(entries, node.train.starts, strict=True):
            if entry.round > 1:  # Before the first aggregate, nothing tells that it is frozen.
                np.testing.assert_array_equal(start["frozen"], frozen)


def test_where_few_nodes_train_each_gets_its_own_noise_and_stores_nothing(two_apis):
    nodes = [Node(Watched(nudge)) for _ in range(20)]
    federation = Federation(two_apis, nodes)
    fraction = {"fraction_train" if two_apis == "message" else "fraction_fit": 0.1}
    strategy = federation.wrap(federation.fedavg(**fraction), codec=Unbiased(), downlink=CODEC)
    federation.train(strategy, rounds=3, model=START)
    assert all(
        entry.downlink == "whole" and 3.9 < bits(entry) <= 4 + HEADER_BITS
        for entry in strategy.ledger
    )
    assert not any(context.state for context in federation.contexts.values())
    first, second = (nodes[entry.node - 1].train.starts[0] for entry in strategy.ledger[:2])
    assert distance(first, second) == pytest.approx(2 * distance(first, START), rel=0.1)


def test_the_server_holds_one_copy_in_memory():
    federation = Federation("message", [Node(nudge)] * 12)
    strategy = federation.wrap(downlink=lambda number, node: M22Plus(rate=1 + node / 8))
    federation.train(strategy, rounds=2, model=START)
    assert {entry.status for entry in strategy.ledger} == {"ok"}
    assert sum(entry.downlink == "change" for entry in strategy.ledger) == 12
    gc.collect()
    copies = [each for each in gc.get_objects() if type(each) is ServerCopy]
    assert len(copies) >= 12
    assert sum(isinstance(each.arrays, dict) for each in copies) == 0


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


def test_another_model_altogether_goes_down_whole(two_apis):
    watched, other = Watched(nudge), {name: tensor[::-1] for name, tensor in START.items()}
    federation = Federation(two_apis, [Node(watched)])
    strategy = federation.wrap(recording(federation, [], lambda _: other), downlink=CODEC)
    federation.train(strategy, rounds=2, model=START)
    assert strategy.ledger[1].downlink == "whole"
    assert distance(watched.starts[1], other) < 1e-4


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
