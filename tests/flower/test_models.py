"""Any state dict makes the round trip, and is billed as it arrived."""

import ml_dtypes
import numpy as np
import pytest
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from m22_flwr import M22, Adaptive, Uncompressed, m22_mod
from tests.flower.federation import (
    LOW_RATE,
    Federation,
    Node,
    assert_same,
    gradient_step,
    initial_model,
    loss,
    recording,
    statuses,
)


def odd_model(seed):
    rng = np.random.default_rng(seed)
    read_only = rng.normal(size=(20, 30)).astype(np.float32)
    read_only.flags.writeable = False
    return {
        "z.single": rng.normal(size=(200, 100)).astype(np.float32),
        "half": rng.normal(size=(16, 8, 3, 3)).astype(np.float16),
        "double": rng.normal(size=(40, 30)),
        "fortran": np.asfortranarray(rng.normal(size=(30, 20)).astype(np.float32)),
        "strided": rng.normal(size=(40, 60)).astype(np.float32)[::2, ::-3],
        "read-only": read_only,
        "frozen": np.arange(600, dtype=np.float32).reshape(20, 30),
        "empty": np.zeros((0, 4), np.float32),
        "temperature": np.array(rng.normal(), np.float32),
        "counter": np.array(2**60 + seed),
        "indices": rng.integers(0, 200, 7, dtype=np.uint8),
        "mask": rng.random(9) < 0.5,
        "näme with spaces/and.dots": rng.normal(size=3).astype(np.float32),
    } | {f"tiny.{i}": rng.normal(size=2).astype(np.float32) for i in range(100)}


def test_uncompressed_returns_any_state_dict_bit_for_bit(api):
    seen, federation = [], Federation(api, [Node(lambda *_: odd_model(1))])
    strategy = federation.wrap(recording(federation, seen), codec=Uncompressed())
    federation.train(strategy, model=odd_model(0))
    assert statuses(strategy) == {1: "ok"}
    assert_same(seen[0], odd_model(1))


@pytest.mark.parametrize("placement", ["update", "model"])
@pytest.mark.parametrize("codec", [LOW_RATE, M22(m=0, bits=3, rate=3), Adaptive()], ids=repr)
def test_a_lossy_codec_keeps_names_order_shapes_dtypes_and_integers(api, codec, placement):
    trained, sent = odd_model(1), odd_model(0)
    seen, federation = [], Federation(api, [Node(lambda *_: trained)])
    options = {"codec": codec, "memory": 0.5, "memory_placement": placement}
    strategy = federation.wrap(recording(federation, seen), **options)
    federation.train(strategy, rounds=2, model=sent)

    assert statuses(strategy) == {1: "ok"}
    described = [[(k, v.shape, v.dtype) for k, v in m.items()] for m in (seen[1], trained)]
    assert described[0] == described[1]
    for name in ("frozen", "counter", "indices", "mask"):
        np.testing.assert_array_equal(seen[1][name], trained[name])
    errors = [np.linalg.norm(model["z.single"] - trained["z.single"]) for model in (seen[1], sent)]
    assert errors[0] < errors[1]
    assert_same(trained, odd_model(1))
    assert_same(sent, odd_model(0))


def test_a_counter_survives_being_averaged_into_a_float():
    def counting(model, node, config):
        return {**model, "count": np.array(int(model["count"]) + 1)}

    federation = Federation("message", [Node(counting)] * 2)
    strategy = federation.wrap(codec=LOW_RATE, memory=1)
    model = federation.train(strategy, rounds=3, model=initial_model() | {"count": np.array(0)})
    assert model["count"] == 3
    assert {entry.status for entry in strategy.ledger} == {"ok"}


@pytest.mark.parametrize("placement", ["update", "model"])
def test_a_constant_mask_of_minus_infinity_is_no_fault(api, placement):
    def train(model, node, config):
        return gradient_step(model, node, config) | {"mask": model["mask"]}

    mask = np.triu(np.full((4, 4), -np.inf, np.float32), 1)
    federation = Federation(api, [Node(train), Node(train, m22=False)])
    strategy = federation.wrap(codec=LOW_RATE, memory=1, memory_placement=placement)
    model = federation.train(strategy, rounds=3, model=initial_model() | {"mask": mask})
    assert statuses(strategy) == {1: "ok", 2: "plain"}
    assert loss(model) < 0.5
    np.testing.assert_array_equal(model["mask"], mask)


def test_a_client_may_train_in_place(api):
    def in_place(model, node, config):
        for tensor in model.values():
            tensor += 1
        return model

    federation = Federation(api, [Node(in_place)])
    model = federation.train(federation.wrap(codec=M22(m=0, keep=1.0)))
    np.testing.assert_allclose(model["weight"], 1, rtol=0.01)


def test_another_layout_travels_plain_with_one_warning(api, warnings):
    def adapter(model, node, config):
        return {"weight": np.full((128, node), node, np.float32), "bias": model["bias"]}

    seen, federation = [], Federation(api, [Node(adapter), Node(adapter), Node()])
    strategy = federation.wrap(recording(federation, seen))
    federation.train(strategy, rounds=2)
    assert statuses(strategy) == {1: "reshaped", 2: "reshaped", 3: "ok"}
    assert_same(seen[1], adapter(initial_model(), 2, {}))
    assert strategy.ledger[1].payload_bytes == sum(map(len, federation.arrived[1, 2]))
    (warning,) = warnings
    assert "has shape (128, 1), not (128, 96)" in warning


def test_nodes_may_make_the_first_model_themselves(api):
    federation = Federation(api, [Node(lambda *_: initial_model())] * 2)
    strategy = federation.wrap()
    federation.train(strategy, rounds=2, model={})
    assert [entry.status for entry in strategy.ledger] == ["reshaped", "reshaped", "ok", "ok"]


@pytest.mark.parametrize("placement", ["update", "model"])
@pytest.mark.parametrize("sent_as", [np.float32, ml_dtypes.bfloat16])
def test_bfloat16_arrays_reach_the_strategy_as_float32(api, sent_as, placement):
    trained = {"w": np.random.default_rng(0).normal(size=(64, 64)).astype(ml_dtypes.bfloat16)}
    seen, federation = [], Federation(api, [Node(lambda *_: trained)])
    options = {"codec": Uncompressed(), "memory": 1, "memory_placement": placement}
    strategy = federation.wrap(recording(federation, seen), **options)
    federation.train(strategy, rounds=2, model={"w": np.ones((64, 64), sent_as)})
    assert_same(seen[1], {"w": trained["w"].astype(np.float32)})
    assert strategy.ledger[1].uncompressed_bytes == 2 * 64 * 64


def test_a_torch_model_in_bfloat16_trains_as_the_docs_say():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    inputs = torch.randn(256, 128).bfloat16()
    targets = (inputs[:, :2].float() @ torch.randn(2, 96)).bfloat16()
    net = torch.nn.Linear(128, 96).bfloat16()

    def widened(net):
        state = net.state_dict()
        return {k: v.float() if v.dtype == torch.bfloat16 else v for k, v in state.items()}

    def error(arrays):
        net.load_state_dict(arrays.to_torch_state_dict())
        return torch.nn.functional.mse_loss(net(inputs), targets)

    app = ClientApp(mods=[m22_mod])

    @app.train()
    def train(message, context):
        net.zero_grad()
        error(message.content["arrays"]).backward()
        torch.optim.SGD(net.parameters(), lr=15).step()
        content = {"arrays": ArrayRecord(widened(net)), "m": MetricRecord({"num-examples": 1})}
        return Message(RecordDict(content), reply_to=message)

    federation = Federation("message", [Node(), Node()])
    federation.client_app = lambda node: app
    strategy, initial = federation.wrap(), ArrayRecord(widened(net))
    final = strategy.start(federation, initial, 6).arrays
    assert {entry.status for entry in strategy.ledger} == {"ok"}
    assert error(final).item() < 0.5 * error(initial).item()
    assert net.weight.dtype == torch.bfloat16


@pytest.mark.parametrize(
    "data", [b"", b"junk", b"\x93NUMPY\x01\x00\x04\x00{'a\n", b"\x93NUMPY\x09\x00"]
)
def test_bytes_that_are_no_array_are_a_damaged_reply(data):
    def replace(reply, number):
        reply.content["arrays"]["bias"].data = data
        return reply

    federation = Federation("message", [Node(m22=False, link=replace)])
    strategy = federation.wrap(codec=LOW_RATE)
    federation.train(strategy)
    assert statuses(strategy) == {1: "damaged"}
    assert "not a NumPy array" in strategy.ledger[0].detail
