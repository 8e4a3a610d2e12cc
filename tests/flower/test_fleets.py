"""Mixed fleets, a codec for each round and node, and what the ledger bills."""

import pytest

from m22_flwr import M22, Uncompressed
from tests.flower.federation import Federation, Node, assert_same, entry_of, loss, statuses

VALUES = 128 * 96 + 96


def rate_of(entry):
    return 8 * entry.payload_bytes / VALUES


def test_the_ledger_equals_the_bytes_that_arrived(api):
    federation = Federation(api, [Node(), Node(), Node(m22=False)])
    strategy = federation.wrap(codec=M22(m=2, bits=1, keep=0.5))
    assert loss(federation.train(strategy, rounds=3)) < 0.5

    assert statuses(strategy) == {1: "ok", 2: "ok", 3: "plain"}
    assert len(strategy.ledger) == 9
    for entry in strategy.ledger:
        arrived = federation.arrived[entry.round, entry.node]
        parts = entry.header_bytes + entry.position_bytes + entry.value_bytes + entry.other_bytes
        assert entry.payload_bytes == parts == sum(map(len, arrived))
        assert entry.uncompressed_bytes == 4 * VALUES
        if entry.node == 3:
            assert (entry.codec, entry.payload_bytes) == ("", 4 * VALUES + 2 * 128)
        else:
            assert (entry.codec, len(arrived)) == ("m22", 1)
            assert entry.nominal_bits == pytest.approx(VALUES / 2, rel=0.01)
            assert min(entry.header_bytes, entry.position_bytes, entry.value_bytes) > 0


def test_an_m22_client_under_a_plain_server_sends_plain_arrays(api):
    plain = Federation(api, [Node(m22=False)] * 2)
    expected = plain.train(plain.fedavg(), rounds=2)
    federation = Federation(api, [Node(config={"m22-rate": 0.5})] * 2)
    assert_same(federation.train(federation.fedavg(), rounds=2), expected)
    assert federation.arrived == plain.arrived
    assert not federation.contexts[1].state


def test_the_codec_can_depend_on_round_and_node(api):
    def choose(number, node):
        return Uncompressed() if number == 1 else M22(rate=float(node))

    federation = Federation(api, [Node(), Node()])
    strategy = federation.wrap(codec=choose)
    federation.train(strategy, rounds=2)
    assert [entry.codec for entry in strategy.ledger] == ["uncompressed"] * 2 + ["m22"] * 2
    assert 0.9 < rate_of(entry_of(strategy, 2, 1)) <= 1 < rate_of(entry_of(strategy, 2, 2)) <= 2


@pytest.mark.parametrize(
    ("codec", "name"),
    [(M22(rate=1.0), "m22"), (M22(keep=0.5), "m22"), (Uncompressed(), "m22plus")],
    ids=["rate", "keep", "uncompressed"],
)
@pytest.mark.parametrize("config", [{"m22-rate": 0.5}, {"M22_Rate": " 0.5"}], ids=str)
def test_a_device_can_lower_its_rate(api, codec, name, config):
    federation = Federation(api, [Node(), Node(config=config)])
    strategy = federation.wrap(codec=codec)
    federation.train(strategy)
    other, device = strategy.ledger
    assert (device.status, device.codec) == ("ok", name)
    assert 0.45 < rate_of(device) <= 0.5 < rate_of(other)


@pytest.mark.parametrize("codec", [M22(rate=1.0), M22(keep=0.05), Uncompressed()], ids=repr)
def test_a_device_cannot_raise_its_rate(api, codec):
    models, sizes = [], []
    for config in ({}, {"m22-rate": 100}):
        federation = Federation(api, [Node(config=config)])
        models.append(federation.train(federation.wrap(codec=codec)))
        sizes.append([len(data) for data in federation.arrived[1, 1]])
    assert sizes[0] == sizes[1]
    assert_same(*models)


@pytest.mark.parametrize("value", [0, -1, True, "fast", "0,5", "", float("nan"), "inf", 1e-6])
def test_a_bad_device_rate_fails_before_training_and_names_itself(api, value):
    trained = []
    node = Node(lambda *args: trained.append(args), config={"m22-rate": value})
    federation = Federation(api, [Node(), node])
    strategy = federation.wrap()
    federation.train(strategy)
    assert statuses(strategy) == {1: "ok", 2: "failed"}
    assert "The node config m22-rate" in strategy.ledger[1].detail
    assert not trained
