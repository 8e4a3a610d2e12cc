"""The Hugging Face example's two apps in this process, on a tiny encoder that is built here."""

import re
import tomllib
from importlib import import_module
from pathlib import Path

import pytest
import torch
from flwr.app import Context, RecordDict

from m22_flwr import M22MessageStrategy
from m22_flwr.experiment.launch.local_grid import LocalGrid

transformers = pytest.importorskip("transformers", reason="the example needs transformers")

EXAMPLE = Path(__file__).parents[2] / "examples" / "hugging-face"


def save_encoder(folder, words):
    """Returns how many values it has."""
    vocabulary = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *sorted(words)]
    (folder / "vocab.txt").write_text("\n".join(vocabulary))
    transformers.BertTokenizer.from_pretrained(folder).save_pretrained(folder)
    sizes = {"hidden_size": 128, "intermediate_size": 512, "num_attention_heads": 2}
    config = transformers.BertConfig(
        vocab_size=len(vocabulary), num_hidden_layers=2, initializer_range=0.1, **sizes
    )
    torch.manual_seed(0)
    encoder = transformers.BertModel(config)
    encoder.save_pretrained(folder)
    return encoder.num_parameters()


def test_it_trains_and_no_node_is_sent_the_pretrained_weights(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLE)
    server, client, data = (
        import_module(f"tickets.{name}") for name in ("server_app", "client_app", "data")
    )
    values = save_encoder(tmp_path, set(re.findall(r"\w+", str(data.PHRASES).lower())))
    runs = []

    class Recorded(M22MessageStrategy):
        def start(self, grid, initial, *args, **kwargs):
            result = super().start(grid, initial, *args, **kwargs)
            runs.append((self.ledger, initial, result.arrays))
            return result

    monkeypatch.setattr(server, "M22MessageStrategy", Recorded)
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())
    config = project["tool"]["flwr"]["app"]["config"] | {"model": str(tmp_path)}
    server.app(LocalGrid(client.app, 2, config), Context(1, 0, {}, RecordDict(), config))

    [(ledger, initial, final)] = runs
    assert [entry.status for entry in ledger] == 6 * ["ok"]
    assert [entry.downlink for entry in ledger[:2]] == 2 * ["base"]
    assert max(entry.downlink_bytes for entry in ledger[:2]) < 4 * values / 100
    assert ledger.payload_bytes + ledger.downlink_bytes < 2 * ledger.uncompressed_bytes / 10
    assert re.search(r"Ledger: .* smaller.*\nAccuracy: ", capsys.readouterr().out)

    def training_loss(arrays):
        classifier = server.Classifier(str(tmp_path))
        classifier.load(arrays)
        texts, labels = data.tickets(96, seed=0)
        inputs = classifier.tokenizer(texts, padding=True, return_tensors="pt")
        return classifier.net(**inputs, labels=torch.tensor(labels)).loss.item()

    assert training_loss(final) < training_loss(initial)
