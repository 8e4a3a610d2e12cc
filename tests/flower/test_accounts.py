"""The ledger against the bytes that a grid counts, and what Flower's metrics and the log get."""

import csv
import logging
from collections import Counter
from dataclasses import dataclass, fields

import numpy as np
import pytest

from m22_flwr import Adaptive, Ledger, LedgerEntry, Unbiased, Uncompressed
from tests.flower.drivers import DRIVERS
from tests.flower.federation import Federation, Node, directed, initial_model, to_record
from tests.flower.fleet import PRETRAINED, Fleet, Member

BOTH = {"codec": Adaptive(), "downlink": Adaptive()}


def eventful(driver, clock):
    """Node 2 is restarted, node 3 has no M22, and some nodes only evaluate."""
    members = [Member(base=lambda _: PRETRAINED), Member(), Member(m22=False), Member()]
    server = DRIVERS[driver](Fleet(members, clock), **BOTH)
    for _ in range(3):
        server.train(share=0.5)
        members[1].faults = ["restart"]
        server.evaluate()
    return server


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_totals_by_node_are_those_of_the_grid(driver, clock):
    server = eventful(driver, clock)
    totals, fleet = server.ledger.by_node(), server.fleet
    assert Counter({n: each.payload_bytes for n, each in totals.items()}) == fleet.up_by_node
    assert Counter({n: each.downlink_bytes for n, each in totals.items()}) == fleet.down_by_node
    kinds = Counter(entry.kind for entry in server.ledger.messages)
    assert (kinds["train"], kinds["evaluate"], len(server.ledger)) == (6, 12, 6)
    assert {entry.status for entry in server.ledger.messages if entry.kind == "evaluate"} == {"ok"}
    assert any("+" in entry.downlink for entry in server.ledger.messages)


def test_the_file_has_every_message_and_keeps_text_as_text(clock, tmp_path):
    server = eventful("grid", clock)
    server.ledger.extend([LedgerEntry(4, 1, "failed", detail="=1+1")])
    server.ledger.to_csv(tmp_path / "ledger.csv")
    with (tmp_path / "ledger.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == [column.name for column in fields(LedgerEntry)]
    assert sum(int(row["downlink_bytes"]) for row in rows) == server.fleet.down
    assert sum(int(row["payload_bytes"]) for row in rows) == server.fleet.up
    assert rows[-1]["detail"] == "'=1+1"


@pytest.mark.parametrize(("rounds", "cause"), [(1, "First contact"), (24, "The model's changes")])
def test_a_ledger_made_from_its_entries_names_the_same_cause(rounds, cause, clock):
    codecs = {"codec": Unbiased(rate=0.3), "downlink": Adaptive()}
    ledger = DRIVERS["start"](Fleet([Member()], clock), **codecs).run(rounds).ledger
    assert cause in ledger.summary()
    assert cause in Ledger(ledger.messages).summary()


def test_each_rounds_bytes_join_flowers_metrics():
    federation = Federation("message", [Node()] * 2)
    strategy = federation.wrap(federation.fedavg(fraction_evaluate=1.0), **BOTH)
    result = strategy.start(federation, to_record(initial_model()), 2)
    for number, totals in strategy.ledger.by_round().items():
        train, test = (
            each[number]
            for each in (result.train_metrics_clientapp, result.evaluate_metrics_clientapp)
        )
        sent = sum(sum(sizes) for at, _, _, sizes in federation.sent if at == number)
        assert train["m22-down-bytes"] + test["m22-down-bytes"] == totals.downlink_bytes == sent
        assert (train["m22-up-bytes"], test["m22-up-bytes"]) == (totals.payload_bytes, 0)
        assert train["train_loss"] == 1


def test_they_do_on_the_strategy_api_too(clock):
    server = DRIVERS["server"](Fleet([Member()], clock), **BOTH).run(1)
    assert server.metrics["m22-up-bytes"] == server.fleet.up
    down = server.fleet.down
    assert server.evaluate()[1] == {"m22-up-bytes": 0, "m22-down-bytes": server.fleet.down - down}


RNG = np.random.default_rng(0)
TRAINED = {"weight": directed(RNG, (300, 400))}
NEW = {"weight": RNG.standard_normal((300, 400), "f4")}
ADAPTER = {"a": RNG.standard_normal((150, 400), "f4"), "b": np.zeros((400, 150), "f4")}


@pytest.mark.parametrize(
    ("model", "base", "is_advised"),
    [
        (TRAINED, None, True),
        (ADAPTER, None, True),
        (NEW, None, False),
        (TRAINED, lambda _: ADAPTER, False),
    ],
    ids=["pretrained", "adapters", "new", "given"],
)
def test_a_base_is_advised_only_where_one_could_help(model, base, is_advised, clock):
    def train(model, node, job):
        return {name: tensor + 0.01 * directed(RNG, tensor.shape) for name, tensor in model.items()}

    server = DRIVERS["start"](Fleet([Member(train=train, base=base)], clock), model, **BOTH).run(1)
    assert "First contact" in server.ledger.summary()
    assert ("base=" in server.ledger.summary()) == is_advised


_ON_THE_SERVER = []


@dataclass(frozen=True, kw_only=True)
class Broken(Uncompressed, name="broken-parser"):
    lossless = False

    @classmethod
    def decompress(cls, body, like):
        if _ON_THE_SERVER:
            raise KeyError("my own mistake")
        return super().decompress(body, like)


def test_an_error_in_a_users_codec_keeps_its_traceback(clock, caplog):
    def leave_the_node(message, context, call_next):
        reply = call_next(message, context)
        _ON_THE_SERVER.append(True)
        return reply

    fleet = Fleet([Member(outer_mods=(leave_the_node,))], clock)
    with caplog.at_level(logging.WARNING, "flwr.m22"):
        server = DRIVERS["start"](fleet, codec=Broken(), memory=0).run(1)
    assert server.ledger[0].status == "damaged"
    assert 'raise KeyError("my own mistake")' in caplog.text
