"""A node that lacks its model is served again in that round, and never trains on a wrong one."""

import copy

import numpy as np
import pytest
from flwr.app import Array

from m22_flwr import M22Plus, Uncompressed
from tests.flower.federation import (
    LOW_RATE,
    Federation,
    Node,
    Watched,
    arrays_of,
    distance,
    entry_of,
    mean,
    recording,
    statuses,
    to_record,
)
from tests.flower.fleet import has_blob
from tests.flower.test_downlink import CODEC, START, nudge

COPY_KEY = "m22.copy"


class Run:
    """A steady node, and node 2, whose every model must be near the server's of that round."""

    def __init__(self, api, **node):
        self.models, self.starts = [START], {}
        self.federation = Federation(api, [Node(nudge), Node(self._train, **node)])
        self.fails_in = None

    def _train(self, model, node, config):
        self.starts.setdefault(self.federation.round, []).append(distance(model, self.models[-1]))
        if self.federation.round == self.fails_in:
            raise RuntimeError("out of memory")
        return nudge(model, node, config)

    def train(self, rounds, downlink=CODEC, **options):
        def step(replies):
            self.models.append(mean(replies))
            return self.models[-1]

        inner = recording(self.federation, [], step, **options)
        self.strategy = self.federation.wrap(inner, codec=LOW_RATE, downlink=downlink)
        self.federation.train(self.strategy, rounds, model=self.models[-1])
        assert all(error < 0.005 for errors in self.starts.values() for error in errors)
        billed = sum(sum(sizes) for *_, sizes in self.federation.sent)
        assert self.strategy.ledger.downlink_bytes == billed
        self.federation.sent.clear()
        return [entry.downlink for entry in self.strategy.ledger if entry.node == 2]

    def before(self, number, change):
        self.federation.before_round = lambda now: (
            now == number and change(self.federation.contexts[2].state)
        )


def flip_a_bit(state):
    data = bytearray(state[COPY_KEY]["data"])
    data[len(data) // 2] ^= 1
    state[COPY_KEY]["data"] = bytes(data)


def rename(state):
    state[COPY_KEY]["name"] += 1


@pytest.mark.parametrize("codec", [CODEC, Uncompressed()], ids=repr)
@pytest.mark.parametrize(
    "spoil",
    [lambda state: state.clear(), flip_a_bit, rename],
    ids=["restart", "damaged", "foreign"],
)
def test_a_node_without_a_sound_copy_gets_the_whole_model(api, spoil, codec):
    run = Run(api)
    run.before(3, spoil)
    kinds = run.train(4, codec, fraction_evaluate=0.0 if codec is CODEC else 1.0)
    if codec is CODEC:
        assert kinds == ["whole", "change", "change+whole", "change"]
    else:
        assert kinds == ["whole", "kept", "kept+whole", "kept"]
    assert {entry.status for entry in run.strategy.ledger} == {"ok"}
    assert [len(errors) for errors in run.starts.values()] == [1] * 4


def test_a_node_that_restarts_before_evaluation_still_evaluates(api):
    run = Run(api, link=lambda reply, number: reply)
    node = run.federation.nodes[2]
    node.link = lambda reply, _: (
        (
            (arrays_of(reply) if reply.has_content() else 0)
            and run.federation.contexts[2].state.clear()
        )
        or reply
    )
    run.train(2, fraction_evaluate=1.0)
    assert [
        distance(*pair) < 1e-3 for pair in zip(node.evaluated, run.models[1:], strict=True)
    ] == [True] * 2


@pytest.mark.parametrize(
    ("away", "kind"),
    [(range(1, 4), "whole"), (range(2, 5), "change"), (range(2, 32), "whole")],
    ids=["joins late", "misses three", "sits out 30"],
)
def test_a_node_that_was_away_gets_what_is_cheapest(two_apis, away, kind):
    run = Run(two_apis)
    federation = run.federation
    sample = lambda: [1] if federation.round + 1 in away else [1, 2]  # noqa: E731
    if two_apis == "message":
        federation.get_node_ids = sample
    else:  # This API's manager learns of nodes in a thread of its own.
        inner = federation.fedavg

        def sampling(*args, **options):
            strategy = inner(*args, **options)
            configure = strategy.configure_fit
            strategy.configure_fit = lambda *a: [
                each for each in configure(*a) if each[0].node_id in sample()
            ]
            return strategy

        federation.fedavg = sampling
    assert run.train(away[-1] + 2)[-2:] == [kind, "change"]
    size = 8 * entry_of(run.strategy, away[-1] + 1, 2).downlink_bytes / (128 * 96 + 96)
    assert size == pytest.approx(4 if kind == "change" else 9, rel=0.1)


def test_a_node_that_rounds_differently_follows_for_100_rounds(monkeypatch):
    decode, rng = M22Plus.decompress, np.random.default_rng(0)

    def differently(_, body, like):
        model = decode(body, like)
        return {
            n: t * (1 + rng.integers(-2, 3, t.shape) * 2.0**-23).astype("f4")
            for n, t in model.items()
        }

    monkeypatch.setattr(M22Plus, "decompress", classmethod(differently))
    start = {"weight": START["weight"][:32, :64]}
    watched = Watched(
        lambda model, *_: {"weight": model["weight"] + rng.normal(0, 1e-3, (32, 64)).astype("f4")}
    )
    federation = Federation("message", [Node(watched)])
    strategy = federation.wrap(codec=Uncompressed(), downlink=M22Plus(rate=1))
    final = federation.train(strategy, rounds=100, model=start)
    assert {(entry.status, entry.downlink) for entry in strategy.ledger[1:]} == {("ok", "change")}
    assert distance(watched.starts[-1], final) < 1e-3


def test_a_node_that_fails_goes_on_from_the_copy_that_it_had(api):
    run = Run(api)
    run.fails_in = 2
    assert run.train(4) == ["whole"] + ["change"] * 3
    assert statuses(run.strategy, 2) == {1: "ok", 2: "failed"}
    assert len(run.starts[2]) == 1
    assert statuses(run.strategy) == {1: "ok", 2: "ok"}


def test_a_node_without_m22_gets_plain_arrays_once_it_fails_the_inquiry(api):
    run = Run(api, m22=False)
    assert run.train(3, fraction_evaluate=1.0) == ["plain"] * 3
    assert statuses(run.strategy, 1) == {1: "ok", 2: "plain"}
    assert len(run.federation.nodes[2].evaluated) == 3


def test_a_node_that_ignores_the_blob_has_its_reply_set_aside():
    def careless(message, context, call_next):
        if has_blob(message):
            message.content["arrays"] = to_record({n: 0 * t for n, t in START.items()})
        return call_next(message, context)

    seen, federation = [], Federation("message", [Node(nudge, m22=False, mods=(careless,))])
    federation.train(federation.wrap(recording(federation, seen), downlink=CODEC), model=START)
    assert [distance(model, nudge(START, 1, {})) for model in seen] == [0]


def test_a_server_that_resumes_from_a_checkpoint_starts_its_nodes_afresh(api):
    run = Run(api)
    run.train(2)
    assert run.train(2) == ["whole", "change"]


def test_two_runs_that_share_a_nodes_state_never_mix_their_models(api):
    other = Federation(api, [Node(nudge)] * 2)
    other.train(other.wrap(downlink=CODEC), rounds=2, model={n: -t for n, t in START.items()})
    run = Run(api)
    run.before(3, lambda state: state.update(copy.deepcopy(other.contexts[2].state)))
    assert run.train(3) == ["whole", "change", "change+whole"]


@pytest.mark.parametrize(
    ("times", "kinds"),
    [(1, "change+whole"), (2, "change+whole+whole"), (3, "change+whole+whole+plain")],
)
def test_a_damaged_blob_is_sent_again(api, times, kinds):
    run, left = Run(api), [times]
    deliver = run.federation._deliver

    def damaging(message):
        if (run.federation.round, message.metadata.dst_node_id) == (2, 2) and left[0]:
            left[0] -= 1
            array = arrays_of(message)[0]
            array.data = array.data[:99] + bytes([array.data[99] ^ 1]) + array.data[100:]
        return deliver(message)

    run.federation._deliver = damaging
    assert run.train(3)[1] == kinds
    assert {entry.status for entry in run.strategy.ledger} == {"ok"}


def test_the_cause_of_a_second_try_is_logged_once(api, caplog):
    run = Run(api)
    run.federation.before_round = lambda now: now > 1 and run.federation.contexts[2].state.clear()
    with caplog.at_level("INFO", "flwr.m22"):
        assert run.train(3, fraction_evaluate=0.0) == ["whole", "change+whole", "change+whole"]
    (line,) = [line for line in caplog.messages if "sent the model again" in line]
    assert "node 2" in line
    assert "copy" in line


def test_the_ledger_sets_the_downlink_beside_a_plain_one(api):
    run = Run(api)
    run.train(3, fraction_evaluate=1.0)
    # Two nodes, three rounds, and a model each for training and evaluation.
    plain = 2 * 3 * 2 * sum(len(Array(tensor).data) for tensor in START.values())
    ledger = run.strategy.ledger
    assert f"{ledger.downlink_bytes:,} bytes down in place of {plain:,}" in str(ledger)
