"""A node that holds the pretrained weights is sent only what it lacks."""

import json

import ml_dtypes
import numpy as np
import pytest

from m22_flwr import Adaptive, M22Mod, SettingsError, Unbiased
from tests.flower.drivers import DRIVERS, STRATEGIES, StartDriver
from tests.flower.federation import assert_same, distance
from tests.flower.fleet import PRETRAINED, Fleet, Member

#: A fixed codec has nodes add no probe, so what they train on is just what has arrived.
BOTH = {"codec": Unbiased(rate=2), "downlink": Adaptive()}
MODEL_BYTES = sum(tensor.nbytes for tensor in PRETRAINED.values())


class Tensor:
    """Has torch's way to NumPy, and no other."""

    dtype = "torch.float32"

    def __init__(self, array):
        self._array = array

    def detach(self):
        return self

    cpu = detach

    def numpy(self):
        return self._array


WHOLE = {
    "a mapping": PRETRAINED,
    "a list": list(PRETRAINED.values()),
    "other names": {f"model.{name}": tensor for name, tensor in reversed(PRETRAINED.items())},
    "wider": {name: tensor.astype("f8") for name, tensor in PRETRAINED.items()},
    "tensors": {name: Tensor(tensor) for name, tensor in PRETRAINED.items()},
}


def holding(arrays, **fields):
    return Member(base=lambda context: arrays, **fields)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("kind", WHOLE)
def test_first_contact_is_a_header_and_the_model_is_exact(driver, kind, clock, log):
    fleet = Fleet([holding(WHOLE[kind]), holding(WHOLE[kind], wraps_client=True)], clock)
    server = DRIVERS[driver](fleet, **BOTH).run(1)
    assert [entry.downlink for entry in server.ledger] == ["base", "base"]
    assert fleet.down < MODEL_BYTES / 50
    for call in fleet.calls:
        assert_same(call.model, PRETRAINED)
    assert sum("holds 100.0% of the initial model" in line for line in log) == 1


def test_each_node_is_sent_what_its_own_base_lacks(clock, warnings):
    wrong = {name: tensor + 1e-3 for name, tensor in PRETRAINED.items()}
    members = [holding(PRETRAINED), holding([PRETRAINED["frozen"]]), holding(wrong), Member()]
    fleet = Fleet(members, clock)
    server = StartDriver(fleet, **BOTH).run(1)
    whole, partial, mistaken, absent = (
        entry.downlink_bytes for entry in sorted(server.ledger, key=lambda entry: entry.node)
    )
    assert 10 * whole < partial < absent == mistaken
    assert max(distance(call.model, PRETRAINED) for call in fleet.calls) < 0.01
    [warning] = warnings
    assert "the base of node 3 matches nothing" in warning


def test_a_frozen_tensor_is_exact_in_every_round_on_nodes_that_come_and_go(clock):
    fleet = Fleet([holding(PRETRAINED) for _ in range(12)], clock)
    server = StartDriver(fleet, **BOTH).run(5, share=0.2)
    for call in fleet.calls:
        np.testing.assert_array_equal(call.model["frozen"], PRETRAINED["frozen"])
    assert "whole" not in {entry.downlink for entry in server.ledger}


def test_the_base_is_loaded_only_for_a_message_that_needs_it(clock):
    loads = []
    fleet = Fleet([Member(base=lambda context: loads.append(fleet.job) or PRETRAINED)], clock)
    StartDriver(fleet, **BOTH).run(4)
    assert set(loads) == {1}


def test_a_nodes_answer_depends_on_the_servers_tensors_alone(clock):
    def answers(base):
        fleet, seen = Fleet([holding(base)], clock), []

        def listen(message, context, call_next):
            reply = call_next(message, context)
            if reply.has_error():
                seen.append(json.loads(reply.error.reason) | {"blob": "a random name"})
            return reply

        fleet.members[1].outer_mods = (listen,)
        StartDriver(fleet, **BOTH).run(1)
        return seen

    public = {"frozen": PRETRAINED["frozen"]}
    private = {"weight": np.ones((64, 64), "f4"), "secret": np.arange(9.0)}
    assert answers(public) == answers(public | private) != answers(PRETRAINED)


@pytest.mark.parametrize("driver", STRATEGIES)
def test_a_server_that_resumes_from_a_checkpoint_uses_the_nodes_base(driver, clock):
    checkpoint = StartDriver(Fleet([Member()], clock), **BOTH).run(2).model
    fleet = Fleet([holding(PRETRAINED)], clock)
    server = STRATEGIES[driver](fleet, checkpoint, base=PRETRAINED, **BOTH).run(1)
    assert server.ways(1) == ["base"]
    np.testing.assert_array_equal(fleet.calls[0].model["frozen"], PRETRAINED["frozen"])
    assert distance(fleet.calls[0].model, checkpoint) < 0.001


@pytest.mark.parametrize("given", [7, "weights.npz", None])
def test_a_function_that_gives_no_arrays_costs_bytes_and_is_named(given, clock, warnings):
    server = StartDriver(Fleet([holding(given)], clock), **BOTH).run(1)
    assert (server.ledger[0].status, server.ways(1)) == ("ok", ["whole"])
    assert "a mapping or a list of arrays" in warnings[-1]


def test_arrays_in_place_of_a_function_are_refused_with_the_fix():
    with pytest.raises(SettingsError, match="base=lambda context"):
        M22Mod(base=PRETRAINED)


def test_a_path_serves_as_the_base_of_a_node_and_of_a_resumed_server(tmp_path, clock):
    pytest.importorskip("safetensors.numpy").save_file(PRETRAINED, tmp_path / "model.safetensors")
    checkpoint = StartDriver(Fleet([Member()], clock), **BOTH).run(2).model
    fleet = Fleet([Member(base=tmp_path), Member(base=lambda context: str(tmp_path))], clock)
    server = StartDriver(fleet, checkpoint, base=tmp_path / "model.safetensors", **BOTH).run(1)
    assert [entry.downlink for entry in server.ledger] == ["base", "base"]
    np.testing.assert_array_equal(fleet.calls[0].model["frozen"], PRETRAINED["frozen"])


@pytest.mark.parametrize("dtype", [ml_dtypes.bfloat16, np.float16])
def test_a_base_serves_a_server_that_has_rounded_it(dtype, clock):
    rounded = {name: tensor.astype(dtype).astype("f4") for name, tensor in PRETRAINED.items()}
    fleet = Fleet([holding(PRETRAINED)], clock)
    assert StartDriver(fleet, rounded, **BOTH).run(1).ways(1) == ["base"]
    assert_same(fleet.calls[0].model, rounded)


def test_a_resumed_server_pairs_its_base_by_values_and_says_how_much_that_is(clock, log):
    """As under peft: other names, another order, tensors of one shape, and a new adapter."""
    rng = np.random.default_rng(0)
    file = {f"layer.{at}.weight": rng.normal(size=(96, 96)).astype("f4") for at in (2, 0, 1)}
    model = {f"base_model.model.{n[:7]}.base_layer.weight": file[n] for n in sorted(file)}
    model["base_model.model.layer.1.base_layer.weight"] = file["layer.1.weight"] + 0.01
    model["lora"] = rng.normal(size=(96, 96)).astype("f4")
    fleet = Fleet([holding(file, train=lambda model, *_: model)], clock)
    assert StartDriver(fleet, model, base=file, **BOTH).run(1).ways(1) == ["base"]
    for name in list(model)[0:3:2]:
        np.testing.assert_array_equal(fleet.calls[0].model[name], model[name])
    assert any("holds 75.0% of the initial model" in line for line in log)


def test_a_small_new_head_arrives_as_finely_as_a_whole_model(clock):
    head = {"head": np.random.default_rng(0).normal(size=(2, 128)).astype("f4")}
    body = {"body": np.random.default_rng(1).normal(size=(400, 256)).astype("f4")}
    drift = {"train": lambda model, *_: {n: t + 0.01 * t[::-1] for n, t in model.items()}}
    fleet = Fleet([holding(body, **drift) for _ in range(20)], clock)
    server = StartDriver(fleet, body | head, **BOTH).run(2, share=0.1)
    for call in fleet.calls:
        assert (
            distance({"head": call.model["head"]}, {"head": server.jobs[call.job]["head"]}) < 0.02
        )


def test_a_base_that_lacks_most_of_the_model_costs_no_more_than_none(clock):
    model = PRETRAINED | {"weight": np.random.default_rng(0).normal(size=(256, 256)).astype("f4")}

    def bytes_down(base):
        fleet = Fleet([Member(base=base) for _ in range(4)], clock)
        StartDriver(fleet, model, **BOTH).run(8, share=0.5)
        return fleet.down

    assert bytes_down(lambda context: [model["frozen"]]) < bytes_down(None)
