"""Made-up data and tiny random models, on which the tasks take a moment."""

import csv
import string

import numpy as np
import pytest
import torch
from PIL import Image
from tokenizers import Tokenizer, models
from transformers import (
    BertConfig,
    BertModel,
    BertTokenizer,
    LlamaConfig,
    LlamaForCausalLM,
    PreTrainedTokenizerFast,
)

from m22_flwr.experiment.settings.tasks import TASKS
from m22_flwr.experiment.tasks import workloads
from m22_flwr.experiment.tasks.workloads.intents import Encoded
from m22_flwr.experiment.tasks.workloads.poets import Poets, Scribes

WORDS = [a + b for a in "bdfgk" for b in "aeiou"]


@pytest.fixture(scope="session")
def data_dir(tmp_path_factory):
    """Each class shows in its examples: as a colour, a word, or the order of the alphabet."""
    folder, rng = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    for split in ("train", "test"):
        for label in range(3):
            (images := folder / "cifar10" / split / f"class{label}").mkdir(parents=True)
            for index in range(20):
                pixels = rng.integers(100, size=(32, 32, 3)) + 150 * np.eye(3)[label]
                Image.fromarray(pixels.astype(np.uint8)).save(images / f"{index}.jpg")
        with (folder / f"banking77-{split}.csv").open("w", newline="") as file:
            rows = [
                (" ".join([word, *rng.choice(WORDS[3:], rng.integers(20))]), word)
                for word in WORDS[:3] * 20
            ]
            csv.writer(file).writerows([("text", "category"), *rows])
    speeches = (f"{name}:\n{string.ascii_lowercase * 50}" for name in "ABCDE")
    (folder / "shakespeare.txt").write_text("\n\n".join(speeches))
    return folder


@pytest.fixture(scope="session")
def encoder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("encoder")
    vocabulary = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS, "unused"]
    (folder / "vocab.txt").write_text("\n".join(vocabulary))
    BertTokenizer.from_pretrained(folder).save_pretrained(folder)
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 2}
    config = BertConfig(
        vocab_size=len(vocabulary), num_hidden_layers=2, initializer_range=0.2, **sizes
    )
    torch.manual_seed(0)
    BertModel(config).save_pretrained(folder)
    return str(folder)


@pytest.fixture(scope="session")
def language_model(tmp_path_factory):
    """Each letter is a token."""
    folder = tmp_path_factory.mktemp("language-model")
    letters = {letter: place for place, letter in enumerate(string.ascii_lowercase)}
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=Tokenizer(models.BPE(letters, [])))
    tokenizer.save_pretrained(folder)
    sizes = {"hidden_size": 64, "intermediate_size": 128, "num_attention_heads": 2}
    config = LlamaConfig(
        vocab_size=len(letters), num_hidden_layers=1, initializer_range=0.1, **sizes
    )
    torch.manual_seed(0)
    LlamaForCausalLM(config).save_pretrained(folder)
    return str(folder)


@pytest.fixture
def tiny_tasks(monkeypatch, tmp_path, encoder, language_model):
    """Two rounds of two in four nodes. The user's cache is left alone."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    tiny = {"clients": 4, "fraction": 0.5, "rounds": 2, "local_steps": 3, "batch_size": 8}
    for task, settings in TASKS.items():
        monkeypatch.setitem(TASKS, task, settings | tiny)
    for kind, folder in ((Encoded, encoder), (Poets, language_model), (Scribes, language_model)):
        monkeypatch.setattr(kind, "pretrained", folder)
    yield
    workloads._of_task.cache_clear()
