"""The tasks learn, and their shortcuts change no result."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torchvision.models import resnet18
from transformers import BertModel

from m22_flwr.errors import SettingsError
from m22_flwr.experiment.errors import DataError
from m22_flwr.experiment.report.results import read_results
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.settings.tasks import TASKS
from m22_flwr.experiment.tasks.training import Trainer
from m22_flwr.experiment.tasks.workloads.bert import WORDS, Bert
from tests.experiment.helpers import run_in_process

pytestmark = pytest.mark.usefixtures("tiny_tasks")


def trainer_of(task, data_dir, **changes):
    """One client has all the data."""
    settings = Settings.parse({"task": task, "data-dir": str(data_dir)})
    return Trainer(replace(settings, **{"clients": 1} | changes))


def trained(trainer):
    return trainer.train(trainer.workload.initial(), client=0, server_round=1).state


@pytest.fixture
def clinics(data_dir):
    try:
        return trainer_of("clinics", data_dir)
    except DataError as error:
        if "cannot be loaded" not in str(error):
            raise
        pytest.skip(f"The pretrained ResNet18 is out of reach: {error}")


def test_the_learning_rate_holds_and_then_falls():
    for schedule, rates in (("falling", [4, 4, 4, 4, 4, 3, 2, 1]), ("constant", [4] * 8)):
        given = {"rounds": 8, "learning-rate": 4, "learning-rate-schedule": schedule}
        assert list(map(Settings.parse(given).learning_rate_in, range(1, 9))) == rates


@pytest.mark.parametrize("task", [task for task in TASKS if task != "clinics"])
def test_training_lowers_the_test_loss(task, data_dir):
    trainer = trainer_of(task, data_dir, local_steps=20)
    _, before = trainer.evaluate(trainer.workload.initial())
    assert trainer.evaluate(trained(trainer))[1] < 0.9 * before
    assert trainer.evaluate(trainer.workload.initial())[1] == before


def test_the_app_trains_a_task(data_dir, tmp_path):
    given = {"task": "speakers", "data-dir": str(data_dir), "clients": 4, "codec": "adaptive"}
    first, last = read_results(run_in_process(tmp_path / "run", given).path)[1]
    assert first.setup.startswith("speakers, 3 local steps, 4 clients, 0.5 of them a round")
    assert (last.replies, last.status) == (2, "finished")
    assert last.loss < first.loss


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"task": "silos"}, "needs data-dir"),
        ({"task": "silo", "data-dir": "."}, "silos"),
        ({"task": "silos", "data-dir": ".", "model": "vgg16"}, "model does nothing for a task"),
        ({"task": "silos", "data-dir": ".", "device": "cuda"}, "trains on the CPU"),
        ({"local-steps": 3}, "needs a task"),
    ],
)
def test_settings_that_do_not_fit_a_task_are_refused(given, words):
    with pytest.raises(SettingsError, match=words):
        Settings.parse(given)


def test_clinics_trains_its_weights_and_its_statistics(clinics):
    before, after, base = clinics.workload.initial(), trained(clinics), clinics.workload.base()
    for name in ("conv1.weight", "layer4.1.conv2.weight", "bn1.running_var", "fc.weight"):
        assert not np.array_equal(after[name], before[name])
    counter = "bn1.num_batches_tracked"
    assert after[counter] == before[counter] + clinics.settings.local_steps
    assert after[counter].dtype == np.int64
    assert set(before) - set(base) == {"fc.weight", "fc.bias"}


def test_the_lean_resnet_agrees_with_torchvision(clinics):
    model, clinics = resnet18(num_classes=10).eval(), clinics.workload
    model.load_state_dict(clinics.layout)
    images, _ = clinics.draw(0, 4, np.random.default_rng(0))
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
    expected = model(((images / 255 - mean) / deviation).permute(0, 3, 1, 2))
    lean = clinics.outputs(clinics.layout, images, training=False)
    torch.testing.assert_close(lean, expected, atol=1e-4, rtol=0)


def test_the_base_is_the_pretrained_encoder_without_the_head(data_dir):
    phones = trainer_of("phones", data_dir).workload
    expected = phones.initial()
    del expected["head.weight"], expected["head.bias"]
    np.testing.assert_equal(phones.base(), expected)
    assert trainer_of("tuners", data_dir).workload.base() == {}


@pytest.mark.parametrize("with_lora", [False, True])
def test_the_lean_encoder_agrees_with_hugging_face(encoder, with_lora):
    model = BertModel.from_pretrained(encoder).eval().requires_grad_(False)
    weights = {name: weight.clone() for name, weight in model.named_parameters()}
    if with_lora:
        layer, down, up = "encoder.layer.1.attention.self.value", *torch.randn(2, 4, 32) / 4
        weights |= {f"{layer}.lora_A": down, f"{layer}.lora_B": up.T}
        model.get_submodule(layer).weight += 2 * up.T @ down
    tokens = torch.tensor([[2, 7, 3, 0, 0], [2, 9, 8, 7, 3], [2, 3, 0, 0, 0]])
    real = tokens != 0
    states = model(tokens, attention_mask=real).last_hidden_state
    expected = (states * real[..., None]).sum(1) / real.sum(1, keepdim=True)
    lean = Bert(layers=2, heads=2, epsilon=1e-12).mean_state(weights, tokens, dropout=0)
    torch.testing.assert_close(lean, expected, atol=1e-4, rtol=0)


def test_training_only_the_used_rows_equals_training_all(data_dir):
    short = trained(trainer := trainer_of("finetune", data_dir))[WORDS]
    trainer.workload.table = None
    np.testing.assert_allclose(short, trained(trainer)[WORDS], atol=1e-6)
    moved = np.abs(short - trainer.workload.initial()[WORDS]).max(axis=1) > 1e-4
    assert 0 < moved.sum() < len(moved)


@pytest.mark.parametrize(
    ("task", "name", "message"),
    [
        ("silos", "cifar10", "cannot read"),
        ("speakers", "shakespeare.txt", "needs 4 speakers"),
        ("adapters", "banking77-train.csv", "columns text and category"),
    ],
)
def test_a_missing_or_wrong_file_is_named(task, name, message, tmp_path):
    with pytest.raises(DataError, match=f"no {name} in"):
        trainer_of(task, tmp_path, clients=4)
    (tmp_path / name).write_text("something\nelse\n")
    with pytest.raises(DataError, match=message):
        trainer_of(task, tmp_path, clients=4)
