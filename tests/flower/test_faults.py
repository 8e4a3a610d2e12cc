"""With any fault the round goes on without that node, and the ledger says what happened."""

import copy
import json

import numpy as np
import pytest
from flwr.app import Array
from flwr.server.superlink.linkstate.utils import create_message_error_unavailable_res_message

from m22_flwr import M22, Uncompressed, m22_mod
from tests.flower.federation import (
    Federation,
    Node,
    arrays_of,
    assert_same,
    entry_of,
    from_record,
    gradient_step,
    initial_model,
    statuses,
    to_record,
)

CODEC = M22(m=0, rate=1.0)


def raising(model, node, config):
    raise RuntimeError("the disk\nis full")


def diverging(value):
    def train(model, node, config):
        trained = gradient_step(model, node, config)
        trained["bias"][3] = value
        return trained

    return train


def another_head(model, node, config):
    return {**model, "bias": np.ones(1, np.float32)}


def changing_bytes(change):
    def link(reply, number):
        array = arrays_of(reply)[0]
        array.data = change(array.data)
        return reply

    return link


def killed(reply, number):
    """What the SuperLink answers for a node whose heartbeat has stopped."""
    sent = copy.copy(reply.metadata)
    sent.__dict__["_message_id"] = reply.metadata.reply_to_message_id
    return create_message_error_unavailable_res_message(sent, "node_unavail")


def interfering(change):
    """A node whose M22 is given another message than the server sent."""

    def mod(message, context, call_next):
        change(message.content)
        return call_next(message, context)

    return Node(m22=False, mods=(mod, m22_mod))


def with_settings(**changes):
    def change(content):
        (config,) = content.config_records.values()
        config["m22-settings"] = json.dumps(json.loads(config["m22-settings"]) | changes)

    return interfering(change)


def shift_model(content):
    ((key, record),) = content.array_records.items()
    content[key] = to_record({name: tensor + 1 for name, tensor in from_record(record).items()})


FAULTS = {
    "raises": (Node(raising), "failed", "the disk is full"),
    "killed": (Node(link=killed), "failed", "Node Unavailable"),
    "silent": (Node(link=lambda reply, number: None), "absent", "no reply"),
    "nan": (Node(diverging(np.nan)), "failed", "holds NaN or infinity"),
    "plain nan": (Node(diverging(np.nan), m22=False), "non-finite", "holds NaN"),
    "plain infinity": (Node(diverging(-np.inf), m22=False), "non-finite", "or infinity"),
    "plain layout": (Node(another_head, m22=False), "mismatched", "shape (1,), not (96,)"),
    "layout": (Node(another_head), "mismatched", "shape (1,), not (96,)"),
    "no arrays": (Node(lambda *_: {}, m22=False), "mismatched", "is missing"),
    "plain cut": (Node(m22=False, link=changing_bytes(lambda b: b[:-9])), "damaged", "NumPy"),
    "cut": (Node(link=changing_bytes(lambda b: b[:-9])), "damaged", ""),
    "emptied": (Node(link=changing_bytes(lambda b: b"")), "damaged", ""),
    "flipped bit": (
        Node(link=changing_bytes(lambda b: b[:99] + bytes([b[99] ^ 4]) + b[100:])),
        "damaged",
        "",
    ),
    "over budget": (with_settings(codec=M22(rate=1.2).settings()), "over-budget", "is 1,548"),
    "another round": (with_settings(tag=8), "stale", "another round"),
    "another model": (interfering(shift_model), "stale", "another global model"),
    "newer server": (with_settings(version=99), "failed", "Install the same release"),
    "unknown codec": (with_settings(codec={"codec": "theirs"}), "failed", "theirs"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_round_goes_on_without_the_faulty_node(api, fault, warnings):
    node, status, detail = FAULTS[fault]
    healthy = Federation(api, [Node(), Node()])
    expected = healthy.train(healthy.wrap(codec=CODEC), rounds=2)

    federation = Federation(api, [Node(), Node(), node])
    strategy = federation.wrap(codec=CODEC)
    assert_same(federation.train(strategy, rounds=2), expected)
    assert statuses(strategy) == {1: "ok", 2: "ok", 3: status}
    entry = entry_of(strategy, 2, 3)
    assert detail in entry.detail
    assert entry.payload_bytes == sum(map(len, federation.arrived.get((2, 3), [])))
    assert len(warnings) == 2
    assert f"round 2 goes without node 3 ({status})" in warnings[1]


@pytest.mark.parametrize("fault", ["raises", "silent", "plain nan", "cut", "another round"])
def test_without_a_usable_reply_the_model_stays(api, fault, warnings):
    federation = Federation(api, [FAULTS[fault][0]] * 2)
    assert_same(federation.train(federation.wrap(codec=CODEC), rounds=2), initial_model())
    assert warnings[-1] == "M22: no usable reply in round 2. The model stays as it was."


def test_a_replayed_payload_is_stale_even_if_the_model_has_not_moved(api):
    first = {}

    def replay(reply, number):
        array = arrays_of(reply)[0]
        array.data = first.setdefault("payload", array.data)
        return reply

    federation = Federation(api, [Node(lambda model, *_: model, link=replay)])
    strategy = federation.wrap(codec=CODEC)
    assert_same(federation.train(strategy, rounds=2), initial_model())
    assert [entry.status for entry in strategy.ledger] == ["ok", "stale"]


def test_a_payload_that_arrives_twice_counts_once(api):
    class Echoing(Federation):
        def send_and_receive(self, messages, timeout=None):
            messages = list(messages)
            self.round = 0
            return super().send_and_receive(messages + messages[:1])

    federation = Echoing(api, [Node(), Node()])
    strategy = federation.wrap(codec=CODEC, memory=0)
    federation.train(strategy)
    assert sorted(entry.status for entry in strategy.ledger) == ["ok", "ok", "stale"]


def test_a_refusal_is_a_failure_to_the_strategy():
    federation = Federation("legacy-mod", [Node(), FAULTS["cut"][0]])
    strategy = federation.wrap(federation.fedavg(accept_failures=False), codec=CODEC)
    assert_same(federation.train(strategy), initial_model())


def test_a_result_that_is_not_finite_is_not_adopted(warnings):
    federation = Federation("message", [Node(), Node(examples=float("nan"))])
    assert_same(federation.train(federation.wrap(codec=CODEC)), initial_model())
    assert "NaN or infinity in tensor 'weight'" in warnings[0]


@pytest.mark.filterwarnings("ignore:overflow")
def test_finite_replies_whose_sum_overflows_are_not_adopted(warnings):
    federation = Federation("legacy-mod", [Node(diverging(3e38))] * 2)
    strategy = federation.wrap(federation.fedavg(inplace=False), codec=Uncompressed())
    assert_same(federation.train(strategy), initial_model())
    assert "The model stays as it was" in warnings[0]


def test_text_in_place_of_numbers_is_left_out(api):
    def text(model, node, config):
        return {**model, "bias": np.full(96, "a")}

    federation = Federation(api, [Node(), Node(text, m22=False), Node(text)])
    strategy = federation.wrap(codec=CODEC)
    federation.train(strategy)
    assert statuses(strategy) == {1: "ok", 2: "damaged", 3: "failed"}


def test_a_payload_among_other_arrays_is_damaged():
    def pad(reply, number):
        reply.content["arrays"]["more"] = Array(np.zeros(3))
        return reply

    federation = Federation("message", [Node(), Node(link=pad)])
    strategy = federation.wrap(codec=CODEC)
    federation.train(strategy)
    assert statuses(strategy) == {1: "ok", 2: "damaged"}


def test_failures_without_a_node_are_not_pinned_on_one():
    federation = Federation("legacy-mod", [Node(), Node(raising), Node(link=killed)])
    strategy = federation.wrap(codec=CODEC)
    federation.train(strategy)
    assert statuses(strategy) == {1: "ok", 2: "failed", 3: "failed"}
    assert entry_of(strategy, 1, 2).detail.startswith("one of: ")


def test_a_long_error_keeps_its_cause_and_loses_its_control_characters():
    def shouting(model, node, config):
        raise RuntimeError("trace\n" * 10_000 + "\x1b[31mthe cause")

    federation = Federation("message", [Node(shouting)])
    strategy = federation.wrap(codec=CODEC)
    federation.train(strategy)
    assert len(strategy.ledger[0].detail) == 400
    assert strategy.ledger[0].detail.endswith("trace [31mthe cause")
