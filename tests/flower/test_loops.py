"""Replies that come late or one at a time, and strategies that run their own loop."""

import copy

import numpy as np
import pytest
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.common import GetPropertiesIns, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import SimpleClientManager
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result

from m22_flwr import M22Plus, Uncompressed
from tests.flower.federation import (
    Federation,
    Node,
    arrays_of,
    assert_same,
    counted,
    distance,
    from_record,
    mean,
    recording,
    statuses,
    to_record,
)
from tests.flower.test_downlink import START, nudge

CODEC = M22Plus(rate=8)
MAX_LATENESS = 10


class Driver:
    """Calls a strategy's hooks by hand, on either API, so that a test decides what arrives when."""

    def __init__(self, api, **options):
        self.federation, self.seen = Federation(api, [Node(nudge), Node(nudge)]), []
        self.federation.names = list(START)
        self.strategy = self.federation.wrap(
            recording(self.federation, self.seen), **{"codec": CODEC} | options
        )
        self.clients = SimpleClientManager()
        for node in self.federation.nodes:
            self.clients.register(GridClientProxy(node, self.federation, 1))

    def ask(self, number, model):
        """The replies of nodes 1 and 2."""
        if self.federation.api == "message":
            messages = self.strategy.configure_train(
                number, to_record(model), ConfigRecord(), self.federation
            )
            return self.federation.send_and_receive(messages)
        orders = self.strategy.configure_fit(
            number, ndarrays_to_parameters([*model.values()]), self.clients
        )
        # Past the proxies that were handed out, as a workflow sends.
        return [
            (proxy, self.clients.all()[proxy.cid].fit(ins, None, number))
            for proxy, ins in sorted(orders, key=lambda o: o[0].node_id)
        ]

    def give(self, number, *replies):
        if self.federation.api == "message":
            self.strategy.aggregate_train(number, replies)
        else:
            self.strategy.aggregate_fit(number, list(replies), [])


def model_of(number):
    return {name: tensor * np.float32(1 + number / 20) for name, tensor in START.items()}


@pytest.mark.parametrize("lateness", [1, MAX_LATENESS, MAX_LATENESS + 1])
def test_a_late_reply_is_decoded_against_its_own_model_and_counts_once(
    two_apis, downlink, lateness
):
    driver = Driver(two_apis, downlink=downlink)
    first, late = driver.ask(1, model_of(1))
    driver.give(1, first)
    number = 1 + lateness
    driver.give(number, late, *driver.ask(number, model_of(number)), late)
    found = [(entry.round, entry.node, entry.status) for entry in driver.strategy.ledger]
    if lateness > MAX_LATENESS:
        assert found[1] == (1, 2, "absent")
        assert sorted(status for *_, status in found[2:]) == ["ok", "ok", "stale", "stale"]
        return
    assert found == [
        (1, 1, "ok"),
        (1, 2, "ok"),
        (number, 1, "ok"),
        (number, 2, "ok"),
        (number, 2, "stale"),
    ]
    assert driver.strategy.ledger[1].detail == f"arrived in round {number}"
    assert distance(driver.seen[1], nudge(model_of(1), 2, {})) < 1e-5


def test_replies_may_be_aggregated_one_at_a_time(two_apis, downlink, warnings):
    driver = Driver(two_apis, downlink=downlink)
    for number in (1, 2, 3):
        for reply in driver.ask(number, model_of(number)):
            driver.give(number, reply)
    assert [entry.status for entry in driver.strategy.ledger] == ["ok"] * 6
    assert distance(driver.seen[-1], nudge(model_of(3), 2, {})) < 1e-3
    assert len(warnings) == 1  # In the first round, before the pattern shows.


def test_a_round_with_no_replies_reaches_the_strategy_whose_result_counts(two_apis, downlink):
    class Buffered(Federation(two_apis, []).strategies.FedAvg):
        def aggregate_train(self, server_round, replies):
            return to_record(model_of(1)), None

        def aggregate_fit(self, server_round, results, failures):
            return ndarrays_to_parameters([*model_of(1).values()]), {}

    federation = Federation(two_apis, [Node(link=lambda *_: None)])
    strategy = federation.wrap(federation.fedavg(Buffered), downlink=downlink)
    assert_same(federation.train(strategy, model=START), model_of(1))


def test_a_straggler_is_absent_behind_flowers_own_server():
    driver = Driver("legacy-client")
    first, _ = driver.ask(1, START)
    driver.federation.nodes[2].link = lambda *_: None
    with pytest.raises(ValueError, match="Expected one") as silence:
        driver.clients.all()["2"].get_properties(GetPropertiesIns({}), None, 1)
    driver.strategy.aggregate_fit(1, [first], [silence.value])
    assert statuses(driver.strategy) == {1: "ok", 2: "absent"}


class Queueing(Federation):
    """A grid that hands over one reply for each pull."""

    waiting = ()

    def push_messages(self, messages):
        messages = list(messages)
        self.waiting = [*self.waiting, *self.send_and_receive(messages)]
        return [message.metadata.message_id for message in messages]

    def pull_messages(self, message_ids):
        return [self.waiting.pop(0)] if self.waiting else []


class OwnLoop(FedAvg):
    def start(self, grid, arrays, rounds):
        assert isinstance(grid, Grid | Federation)
        for _ in range(rounds):
            content = RecordDict({"arrays": arrays, "config": ConfigRecord()})
            replies = self.exchange(
                grid, [Message(content, n, "train") for n in grid.get_node_ids()]
            )
            arrays = to_record(mean([from_record(reply.content["arrays"]) for reply in replies]))
            grid.send_and_receive([Message(RecordDict({"arrays": arrays}), 1, "evaluate")])
        return Result(arrays=arrays)

    def exchange(self, grid, messages):
        return grid.send_and_receive(messages, timeout=5)


class Polling(OwnLoop):
    def exchange(self, grid, messages):
        ids = grid.push_messages(messages)
        replies = [reply for _ in ids for reply in grid.pull_messages(ids)]
        assert {reply.metadata.reply_to_message_id for reply in replies} == set(ids)
        return replies


@pytest.mark.parametrize("kind", [OwnLoop, Polling])
def test_a_strategy_that_sends_its_own_messages_is_compressed(kind, downlink, warnings):
    expected = Queueing("message", [Node(nudge)] * 3).train(kind(), 3, START)
    federation = Queueing("message", [Node(nudge), Node(nudge), Node(nudge, m22=False)])
    strategy = federation.wrap(kind(), codec=CODEC, downlink=downlink)
    assert distance(federation.train(strategy, 3, START), expected) < 1e-4
    assert [(e.round, e.status) for e in strategy.ledger] == [
        (n, s) for n in (1, 2, 3) for s in ("ok", "ok", "plain")
    ]
    assert strategy.ledger.downlink_bytes == sum(sum(sizes) for *_, sizes in federation.sent)
    assert strategy.ledger[-3].downlink == ("kept" if downlink else "plain")
    assert not warnings


@pytest.mark.parametrize("name", ["FedAvg", "FedMedian"])
def test_replies_that_wait_on_disk_give_the_same_model(two_apis, name, spill):
    def run():
        damaged = Node(link=lambda reply, _: cut(reply))
        federation = Federation(two_apis, [Node(nudge)] * 3 + [damaged])
        strategy = federation.wrap(
            federation.fedavg(getattr(federation.strategies, name)), codec=CODEC
        )
        model = federation.train(strategy, 2, START)
        assert statuses(strategy) == {1: "ok", 2: "ok", 3: "ok", 4: "damaged"}
        return model

    def cut(reply):
        arrays_of(reply)[0].data = arrays_of(reply)[0].data[:-1]
        return reply

    expected = run()
    files = spill()
    assert_same(run(), expected)
    assert bool(files) == (name != "FedAvg")  # Which needs only the sum.


def test_a_reply_on_disk_is_decoded_once_and_can_be_kept_or_changed(two_apis, spill, monkeypatch):
    spill()
    decodes = counted(monkeypatch, Uncompressed, "decompress")
    driver, kept = Driver(two_apis, codec=Uncompressed()), []
    inner = driver.strategy.strategy
    inner.aggregate_train = lambda _, replies: (
        kept.extend(r.content["arrays"] for r in replies),
        None,
    )
    inner.aggregate_fit = lambda _, results, __: (kept.extend(r.parameters for _, r in results), {})
    driver.give(1, *driver.ask(1, START))
    read = (
        from_record
        if two_apis == "message"
        else lambda p: dict(zip(START, parameters_to_ndarrays(p), strict=True))
    )
    for node, reply in enumerate(kept, start=1):
        assert_same(read(reply), nudge(START, node, {}))
    assert len(decodes) == 2
    copied = copy.deepcopy(kept[0])
    if two_apis == "message":
        kept[0]["bias"].data = kept[1]["bias"].data
    else:
        kept[0].tensors[1] = kept[1].tensors[1]
    assert_same(read(copied), nudge(START, 1, {}))
    assert_same(read(kept[0]), nudge(START, 1, {}) | {"bias": nudge(START, 2, {})["bias"]})


@pytest.mark.parametrize("damage", ["overwritten", "cut"])
def test_a_reply_that_is_damaged_on_disk_is_decoded_again(damage, spill):
    files, driver = spill(), Driver("message", codec=Uncompressed())

    def aggregate_train(_, replies):
        (file,) = files
        file.seek(1000)
        file.write(b"junk") if damage == "overwritten" else file.truncate()
        driver.seen += [from_record(reply.content["arrays"]) for reply in replies]
        return None, None

    driver.strategy.strategy.aggregate_train = aggregate_train
    driver.give(1, *driver.ask(1, START))
    for node in (1, 2):
        assert_same(driver.seen[node - 1], nudge(START, node, {}))
