"""Whole rounds through Flower's protocol: the result is right, or refused with its cause."""

import numpy as np
import pytest
from flwr.server.strategy import FedAvgM
from flwr.server.workflow import SecAggWorkflow

from m22_flwr import M22SecAggMod, M22SecAggWorkflow
from tests.secure.federation import (
    COLLECT,
    RECORD,
    Federation,
    initial_model,
    noise,
    secure_workflow,
    stage_of,
    step,
)

#: The planned noise of rounding is at most 0.2. These models are too small to be sketched.
ROUNDING = 0.25


def lose(federation, node, stage, times=range(100)):
    """From this stage of a round on, the node is gone. `times` counts the rounds from 0."""
    stages, tries = ["setup", "share_keys", COLLECT, "unmask"], []

    def link(message, reply):
        if message.metadata.dst_node_id != node:
            return reply
        if stage_of(message) == "setup":
            tries.append(message)
        is_gone = stages.index(stage_of(message)) >= stages.index(stage)
        return None if is_gone and len(tries) - 1 in times else reply

    federation.link = link


def notes(log):
    return [line for line in log if "is dropped" in line]


def protocol_bytes(message):
    records = [] if message.has_error() else [message.content.config_records.get(RECORD, {})]
    values = [v if isinstance(v, list) else [v] for record in records for v in record.values()]
    size = sum(len(item) for value in values for item in value if isinstance(item, bytes | str))
    arrays = message.content.array_records.values() if records else ()
    return size + sum(len(array.data) for record in arrays for array in record.values())


def test_a_run_is_sketched_both_ways_and_the_ledger_counts_every_byte(log):
    federation = Federation(model=initial_model(rows=1640))
    strategy = federation.wrap(federation.fedavg(fraction_evaluate=1.0))
    federation.train(3, strategy)
    for number in (1, 2, 3):
        # Three values share a place. The nodes' rounding and the layer's add a fifth each, at most.
        assert 2.4 < noise(federation.moved(number), federation.mean_update(number)) < 3.4
        assert noise(federation.moved(number, 1), federation.mean_update(number, tensor=1)) < 1e-8
    last, values = strategy.ledger[-1], 1641 * 160
    assert (last.status, last.codec, last.downlink) == ("ok", "masked", "kept")
    assert 8 * last.payload_bytes / values == pytest.approx(5 / 3, abs=0.08)
    evaluation = federation.crossed[-1][0]
    assert 8 * protocol_bytes(evaluation) / values == pytest.approx(1.6 / 3, abs=0.05)
    down, up = (sum(map(protocol_bytes, side)) for side in zip(*federation.crossed, strict=True))
    assert (strategy.ledger.downlink_bytes, strategy.ledger.payload_bytes) == (down, up)
    metrics = federation.history.metrics_distributed_fit
    assert metrics["replies"] == [(1, 3), (2, 3), (3, 3)]
    assert sum(size for _, size in metrics["m22-up-bytes"]) == up
    assert len(federation.history.losses_distributed) == 3
    assert notes(log) == []


def test_secagg_works_too_and_a_base_is_not_sent():
    base = initial_model()
    federation = Federation(mods=[M22SecAggMod(base=lambda context: base)])
    federation.train(1, workflow=M22SecAggWorkflow(SecAggWorkflow(2, max_weight=10.0)))
    assert noise(federation.moved(1), federation.mean_update(1)) < 1e-5
    assert [entry.downlink for entry in federation.strategy.ledger] == ["base"] * 3
    assert federation.strategy.ledger[0].downlink_bytes < base[0].nbytes / 10


def test_a_node_that_lost_its_copy_is_sent_the_model_within_the_stage():
    def forget(message, reply):
        if stage_of(message) == "unmask":
            federation.contexts[2].state.pop("m22.copy", None)
        return reply

    federation = Federation()
    federation.link = forget
    federation.train(2)
    ways = [entry.downlink for entry in federation.strategy.ledger[3:]]
    assert sorted(ways) == ["change", "change", "change+whole"]
    assert noise(federation.moved(2), federation.mean_update(2)) < ROUNDING


@pytest.mark.parametrize(("stage", "nodes"), [(COLLECT, [1, 3]), ("unmask", [1, 2, 3])])
def test_a_node_that_drops_late_leaves_the_mean_of_those_that_replied(stage, nodes):
    federation = Federation()
    lose(federation, 2, stage)
    federation.train()
    assert noise(federation.moved(1), federation.mean_update(1, nodes)) < 1e-5


@pytest.mark.parametrize("stage", ["setup", "share_keys"])
def test_a_node_that_drops_early_loses_the_round_as_in_flower(stage, log):
    federation = Federation()
    lose(federation, 2, stage, times=[0])
    federation.train(2)
    assert not federation.moved(1).any()
    assert len(notes(log)) == 1
    assert f"round 1 is dropped, as Flower's protocol lost node 2 at '{stage}'" in notes(log)[0]
    assert {entry.round for entry in federation.strategy.ledger if entry.used} == {2}
    assert noise(federation.moved(2), federation.mean_update(2)) < 1e-5


@pytest.mark.parametrize("damage", [[b"", b""], [b"abc"], None], ids=["empty", "one", "short"])
def test_a_damaged_vector_counts_as_a_drop_out(damage):
    def link(message, reply):
        if stage_of(message) == COLLECT and "masked_params" in reply.content.get(RECORD, {}):
            count, vector = reply.content[RECORD]["masked_params"]
            if reply.metadata.src_node_id == 2:
                reply.content[RECORD]["masked_params"] = damage or [count, vector[:-1]]
        return reply

    federation = Federation()
    federation.link = link
    federation.train()
    assert [e.node for e in federation.strategy.ledger if e.status == "failed"] == [2]
    assert noise(federation.moved(1), federation.mean_update(1, [1, 3])) < 1e-5


def jump(size):
    return lambda model, node, number: step(model, node, number, size if number == 2 else 0.01)


def test_a_sum_that_wraps_drops_its_round_and_no_node_trains_twice(log):
    def train(model, node, number):
        trainings.append((number, node))
        return jump(1.0)(model, node, number)

    federation, trainings = Federation(train), []
    federation.train(3)
    assert notes(log) == ["M22: round 2 is dropped, as its sum wrapped around."]
    assert len(trainings) == len(federation.replies("unmask")) == 3 * 3
    assert not federation.moved(2).any()
    assert noise(federation.moved(3), federation.mean_update(3)) < 1e-3
    assert [entry.status for entry in federation.strategy.ledger[3:6]] == ["failed"] * 3


def test_a_sum_that_is_coarse_is_used_all_the_same(log):
    federation = Federation(jump(0.003))
    federation.train(2)
    assert notes(log) == []
    assert ROUNDING < noise(federation.moved(2), federation.mean_update(2, size=0.003)) < 2


def test_an_update_beyond_the_range_of_a_word_costs_one_round(log):
    federation = Federation(lambda model, node, number: [model[0], model[1] + 5000])
    federation.train(3)
    assert len(notes(log)) == 1
    np.testing.assert_allclose([federation.moved(n, 1).mean() for n in (1, 2, 3)], [0, 5000, 5000])


def test_nan_from_one_node_drops_the_round(log):
    federation = Federation(lambda model, node, _: step(model, node, 1, np.nan if node == 2 else 1))
    federation.train()
    assert not federation.moved(1).any()
    assert "dropped, as an update was out of range, or held NaN or infinity" in notes(log)[-1]


def test_one_node_with_most_of_the_weight_may_come_and_go(log):
    federation = Federation(weights=(5000, 30, 20))
    lose(federation, 1, COLLECT, times=[2])
    federation.train(5)
    assert notes(log) == []
    # They weigh 170 times their `max_weight`, so a few values of the first sum wrap around.
    assert 1e-3 < noise(federation.moved(1), federation.mean_update(1)) < 0.1
    assert noise(federation.moved(2), federation.mean_update(2)) < ROUNDING
    warning, *_ = [line for line in log if "mostly rounding" in line]
    assert "round 3" in warning
    assert noise(federation.moved(5), federation.mean_update(5)) < ROUNDING


def test_the_first_range_suits_nodes_of_a_hundredth_of_max_weight(log):
    federation = Federation(weights=(10, 10, 10))
    federation.train(workflow=M22SecAggWorkflow(secure_workflow(max_weight=1000.0)))
    assert notes(log) == []
    assert noise(federation.moved(1), federation.mean_update(1)) < 0.02


def test_batch_norm_and_integers_arrive_right():
    scale, shift, mean, variance = (np.full(160, value, np.float32) for value in (1, 0, 0, 1))
    integers = [np.array(0), np.array([2**60 + 1, -5]), np.array([200], np.uint8), np.ones(3, bool)]
    variances = np.geomspace(1e-9, 50, 160).astype(np.float32)

    def train(model, node, number):
        batches, seeds, level, flags = model[5:]
        statistics = [np.full(160, node, np.float32), node * variances]
        counters = [batches + 10 * node, seeds, level - 7, flags & [True, False, node > 1]]
        return step(model[:3], node, number) + statistics + counters

    federation = Federation(
        train, model=[initial_model()[0], scale, shift, mean, variance, *integers]
    )
    model = federation.train(2)
    assert [t.dtype for t in model] == [t.dtype for t in federation.models[0]]
    np.testing.assert_allclose(model[3], 2, rtol=1e-5)
    np.testing.assert_allclose(model[4], 2 * variances, atol=1e-4)
    assert model[4].min() >= 0
    assert [t.tolist() for t in model[5:]] == [40, [2**60 + 1, -5], [186], [True, False, True]]


def test_server_momentum_gets_a_mean_with_no_sketch():
    federation = Federation(model=initial_model(rows=512))
    strategy = federation.wrap(federation.fedavg(FedAvgM, server_momentum=0.5))
    federation.train(2, strategy)
    assert (
        noise(federation.moved(2), federation.mean_update(2) + federation.mean_update(1) / 2) < 0.04
    )


def test_a_round_far_larger_than_the_rest_leaves_later_ones_as_fine(log):
    federation = Federation(lambda model, node, n: step(model, node, n, 0.3 if n <= 2 else 0.01))
    federation.train(6)
    assert noise(federation.moved(6), federation.mean_update(6)) < 0.3


def test_no_round_is_dropped_when_the_learning_rate_falls_and_rises_again(log):
    sizes = dict(enumerate([0.01, 0.007, 0.003, 0.001, 0.01, 0.007], start=1))
    federation = Federation(lambda model, node, number: step(model, node, number, sizes[number]))
    federation.train(len(sizes))
    assert notes(log) == []
    assert noise(federation.moved(5), federation.mean_update(5)) < 0.5
