import math
from contextlib import nullcontext

import numpy as np
import pytest
import torch

from m22_flwr.codecs import float_count
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks import training
from m22_flwr.experiment.tasks.hardware import (
    ClientResources,
    choose_device,
    client_resources,
    hardware_facts,
)
from m22_flwr.experiment.tasks.models import build_model
from m22_flwr.experiment.tasks.seeds import Stream
from m22_flwr.experiment.tasks.training import Trainer
from tests.experiment.helpers import TINY


def initial_state(settings):
    return Trainer(settings).workload.initial()


def train(settings, state, **place):
    return Trainer(settings).train(state, **place)


def evaluate(settings, state):
    return Trainer(settings).evaluate(state)


def same(first, second):
    return all(np.array_equal(first[name], second[name]) for name in first)


def test_the_cnn_is_the_papers():
    state = initial_state(Settings.parse(TINY))
    assert float_count(state) == 552_874
    assert sum(tensor.dtype == np.float32 for tensor in state.values()) == 44
    assert np.abs(state["3.weight"]).max() == pytest.approx(math.sqrt(6 / (32 * 9)), rel=0.01)


@pytest.mark.parametrize(("name", "size"), [("resnet18", 11_181_642), ("vgg16", 33_638_218)])
def test_the_large_models_have_the_papers_sizes(name, size):
    with torch.device("meta"):
        model = build_model(name, classes=10, seed=0)
        assert model(torch.empty(2, 3, 32, 32)).shape == (2, 10)
    assert sum(parameter.numel() for parameter in model.parameters()) == size


def test_the_streams_never_change():
    assert Stream.DATA_ORDER.generator(0, 1, 0).permutation(6).tolist() == [2, 3, 4, 5, 1, 0]


def test_seed_round_and_client_fix_training_whatever_came_before():
    settings = Settings.parse(TINY)
    state = initial_state(settings)
    first = train(settings, state, client=0, server_round=1).state
    assert not same(first, train(settings, state, client=1, server_round=1).state)
    assert not same(first, train(settings, state, client=0, server_round=2).state)
    other_codec = Settings.parse(TINY | {"codec": "uncompressed"})
    assert same(first, train(other_codec, state, client=0, server_round=1).state)
    assert same(state, initial_state(other_codec))
    assert not same(state, initial_state(Settings.parse(TINY | {"seed": 1})))


def test_it_learns_even_with_a_last_batch_of_one():
    settings = Settings.parse({"train-images": 258, "batch-size": 16, "local-epochs": 4})
    trained = train(settings, initial_state(settings), client=0, server_round=1)
    assert trained.examples == 129
    assert evaluate(settings, trained.state)[0] > 0.5


def test_bfloat16_changes_the_arithmetic_but_not_the_state():
    given, trained = TINY | {"train-images": 4, "device": "cpu"}, []
    state = initial_state(Settings.parse(given))
    for precision in ("float32", "bfloat16"):
        settings = Settings.parse(given | {"precision": precision})
        trained.append(train(settings, state, client=0, server_round=1).state)
    assert not same(*trained)
    assert all(x.dtype == state[k].dtype and np.isfinite(x).all() for k, x in trained[1].items())


@pytest.mark.parametrize(
    ("gpus", "given", "expected"),
    [
        (0, {}, ClientResources(2, 4, 0)),
        (0, {"clients": 100, "fraction": 0.1}, ClientResources(8, 1, 0)),
        (1, {}, ClientResources(2, 4, 0.5, 1)),
        (1, {"clients": 3}, ClientResources(3, 2, 0.3333, 1)),
        (2, {"clients": 3}, ClientResources(3, 2, 0.5, 2)),
        (4, {}, ClientResources(2, 4, 1, 4)),
        (2, {"clients": 8, "client-gpus": 0.4}, ClientResources(4, 2, 0.4, 2)),
        (1, {"device": "cpu"}, ClientResources(2, 4, 0)),
    ],
)
def test_placement_on_eight_cores(monkeypatch, gpus, given, expected):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    settings = Settings.parse(given | {"cores": 8})
    assert client_resources(settings) == expected
    assert choose_device(settings).type == ("cuda" if expected.client_gpus else "cpu")


@pytest.mark.parametrize(
    ("device", "capability", "asked", "expected"),
    [
        ("cpu", 8, "auto", "bfloat16"),
        ("cpu", 8, "float32", "float32"),
        ("cuda", 8, "auto", "tf32"),
        ("cuda", 7, "auto", "float32"),
        ("cuda", 8, "float32", "float32"),
    ],
)
def test_the_precision_on_record(monkeypatch, device, capability, asked, expected):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (capability, 0))
    facts = hardware_facts(Settings.parse({"device": device, "precision": asked}))
    assert facts["precision"] == expected


def test_float32_turns_tf32_off_and_a_cpu_has_none(monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", True)
    settings = Settings.parse(TINY | {"precision": "float32"})
    evaluate(settings, initial_state(settings))
    assert not torch.backends.cudnn.allow_tf32
    with pytest.raises(SettingsError, match="use precision=float32"):
        hardware_facts(Settings.parse({"device": "cpu", "precision": "tf32"}))


def test_cuda_is_refused_where_there_is_none(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SettingsError, match="no GPU"):
        choose_device(Settings.parse({"device": "cuda"}))


def test_weights_and_batches_go_to_the_chosen_device(monkeypatch):
    """torch's meta device stands in for a GPU: it holds no values, but it is not the CPU."""
    monkeypatch.setattr(training, "choose_device", lambda _: torch.device("meta"))
    monkeypatch.setattr(torch, "autocast", lambda *_: nullcontext())
    trainer = Trainer(Settings.parse(TINY))
    weights, tests = trainer.load(trainer.workload.initial()), trainer.workload.test_batches()
    [batch] = trainer._outputs(weights, tests, training=False)
    assert {tensor.device.type for tensor in (*weights.values(), *batch)} == {"meta"}
    assert weights["3.weight"].is_contiguous(memory_format=torch.channels_last)
