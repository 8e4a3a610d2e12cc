"""Training on CUDA: with fake tensors anywhere, and with real clients where there is a card."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from m22_flwr.cli.main import main
from m22_flwr.experiment.runs.folder import RunFolder
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks import training
from tests.experiment.helpers import ROOT, TINY


@pytest.mark.skipif(torch.version.cuda is None, reason="needs a torch that was built for CUDA")
@pytest.mark.parametrize("model", ["cnn", "resnet18"])
def test_the_model_the_batches_and_the_loss_are_all_on_the_gpu(monkeypatch, model):
    """Fake tensors raise where two devices meet. Only the backward pass needs a driver."""
    settings = Settings.parse(TINY | {"model": model, "train-images": 4})
    losses = []
    monkeypatch.setattr(training, "choose_device", lambda _: torch.device("cuda"))
    monkeypatch.setattr(training, "choose_precision", lambda *_: "float32")
    monkeypatch.setattr(torch.autograd, "backward", losses.append)
    trainer = training.Trainer(settings)
    state, batches = trainer.workload.initial(), trainer.workload.batches(settings, 0, 1)
    with FakeTensorMode(allow_non_fake_inputs=True):
        weights = trainer.load(state)
        mean_loss = trainer.descend(weights, batches, 1)
    tensors = [*weights.values(), *losses, mean_loss]
    assert {tensor.device.type for tensor in tensors} == {"cuda"}
    assert [loss.requires_grad for loss in losses] == [True]


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA card")
@pytest.mark.parametrize("engine", ["ray", "local"])
def test_two_cuda_clients_learn_through_the_papers_codec(tmp_path, engine):
    given = {"dataset": "digits", "device": "cuda", "engine": engine, "rounds": 5}
    settings = [f"--set={key}={value}" for key, value in given.items()]
    assert main(["run", str(ROOT / "conf/paper.toml"), *settings, "--out", str(tmp_path)]) == 0
    folder = RunFolder(tmp_path)
    assert folder.manifest()["hardware"]["device"] == "cuda"
    assert [(entry.status, entry.codec) for entry in folder.ledger()] == [("ok", "m22")] * 10
    assert folder.rounds()[-1].accuracy > 0.5
