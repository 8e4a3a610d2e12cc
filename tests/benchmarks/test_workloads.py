"""The tasks learn, and their shortcuts change no result."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from torchvision.models import resnet18
from transformers import BertModel

from benchmarks.tasks import training
from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.recipes import RECIPES
from benchmarks.tasks.workloads import make_workload
from benchmarks.tasks.workloads.bert import WORDS, Bert
from benchmarks.tasks.workloads.cifar import load_cifar

pytestmark = pytest.mark.usefixtures("tiny_tasks")


def initial_model(workload):
    return {name: weight.numpy().copy() for name, weight in workload.initial.items()}


def trained(workload, recipe):
    return training.train(workload, recipe, initial_model(workload), seed=0, number=1, partition=0)


@pytest.fixture
def clinics(data_dir):
    try:
        return make_workload("clinics", nodes=1, seed=0, data_dir=data_dir, encoder="")
    except BenchmarkError as error:
        if "cannot be loaded" not in str(error):
            raise
        pytest.skip(f"The pretrained ResNet18 is out of reach: {error}")


def test_the_learning_rate_holds_and_then_falls():
    recipe = replace(RECIPES["silos"], rounds=8, learning_rate=4)
    assert [recipe.rate_in(number) for number in range(1, 9)] == [4, 4, 4, 4, 4, 3, 2, 1]
    assert replace(recipe, constant_lr=True).rate_in(8) == 4


@pytest.mark.parametrize("task", [task for task in RECIPES if task != "clinics"])
def test_training_lowers_the_test_loss(task, data_dir, encoder):
    workload = make_workload(task, nodes=1, seed=0, data_dir=data_dir, encoder=encoder)
    _, before = training.evaluate(workload, initial_model(workload))
    _, after = training.evaluate(workload, trained(workload, replace(RECIPES[task], steps=20)))
    assert after < 0.9 * before


def test_clinics_trains_its_weights_and_its_statistics(clinics):
    before, after = initial_model(clinics), trained(clinics, RECIPES["clinics"])
    for name in ("conv1.weight", "layer4.1.conv2.weight", "bn1.running_var", "fc.weight"):
        assert not np.array_equal(after[name], before[name])
    counter = "bn1.num_batches_tracked"
    assert after[counter] == before[counter] + RECIPES["clinics"].steps
    assert after[counter].dtype == np.int64
    assert set(before) - set(clinics.base) == {"fc.weight", "fc.bias"}
    np.testing.assert_equal(clinics.base["bn1.running_var"], before["bn1.running_var"])


def test_the_lean_resnet_agrees_with_torchvision(clinics):
    model = resnet18(num_classes=10).eval()
    model.load_state_dict(clinics.initial)
    images, _ = clinics.draw(0, 4, np.random.default_rng(0))
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
    expected = model(((images / 255 - mean) / deviation).permute(0, 3, 1, 2))
    lean = clinics.outputs(clinics.initial, images, training=False)
    torch.testing.assert_close(lean, expected, atol=1e-4, rtol=0)


def test_the_base_is_the_pretrained_encoder_without_the_head(data_dir, encoder):
    options = {"nodes": 1, "seed": 0, "data_dir": data_dir, "encoder": encoder}
    phones = make_workload("phones", **options)
    expected = initial_model(phones)
    del expected["head.weight"], expected["head.bias"]
    np.testing.assert_equal(phones.base, expected)
    with pytest.raises(BenchmarkError, match="no pretrained base"):
        _ = make_workload("tuners", **options).base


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


def test_training_only_the_used_rows_equals_training_all(data_dir, encoder):
    workload = make_workload("finetune", nodes=1, seed=0, data_dir=data_dir, encoder=encoder)
    short = trained(workload, RECIPES["finetune"])[WORDS]
    workload.table = None
    np.testing.assert_allclose(short, trained(workload, RECIPES["finetune"])[WORDS], atol=1e-6)
    moved = np.abs(short - initial_model(workload)[WORDS]).max(axis=1) > 1e-4
    assert 0 < moved.sum() < len(moved)


def test_an_archive_gives_the_images_of_its_folder(data_dir, tmp_path):
    shutil.make_archive(tmp_path / "cifar10-jpeg", "xztar", data_dir, "cifar10")
    np.testing.assert_equal(load_cifar(tmp_path), load_cifar(data_dir))


@pytest.mark.parametrize(
    ("task", "name", "message"),
    [
        ("silos", "cifar10-jpeg.tar.xz", "cannot be unpacked"),
        ("speakers", "shakespeare.txt", "needs 4 speakers"),
        ("adapters", "banking77-train.csv", "columns text and category"),
    ],
)
def test_a_missing_or_wrong_file_is_named(task, name, message, tmp_path, encoder):
    options = {"nodes": 4, "seed": 0, "data_dir": tmp_path, "encoder": encoder}
    with pytest.raises(BenchmarkError, match=f"no {name} in .* --data-dir"):
        make_workload(task, **options)
    (tmp_path / name).write_text("something\nelse\n")
    with pytest.raises(BenchmarkError, match=message):
        make_workload(task, **options)
