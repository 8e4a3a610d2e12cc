"""The peft example's two apps in this process, on a tiny language model that is built here."""

import math
import re
import tomllib
from importlib import import_module
from pathlib import Path

import pytest
import torch
from flwr.app import Context, RecordDict

from m22_flwr.experiment.launch.local_grid import LocalGrid

pytest.importorskip("peft", reason="the example needs peft")
transformers = pytest.importorskip("transformers", reason="the example needs transformers")

EXAMPLE = Path(__file__).parents[2] / "examples" / "peft"


def save_model(folder, words):
    vocabulary = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *sorted(words)]
    (folder / "vocab.txt").write_text("\n".join(vocabulary))
    transformers.BertTokenizer.from_pretrained(folder).save_pretrained(folder)
    sizes = {"hidden_size": 128, "intermediate_size": 256, "num_attention_heads": 2}
    config = transformers.LlamaConfig(vocab_size=len(vocabulary), num_hidden_layers=2, **sizes)
    torch.manual_seed(0)
    transformers.LlamaForCausalLM(config).save_pretrained(folder)
    return len(vocabulary)


def test_it_learns_and_its_tracker_has_the_true_count(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLE)
    server, client, data = (
        import_module(f"tuning.{name}") for name in ("server_app", "client_app", "data")
    )
    text = f"{data.CITIES} {data.DAYS} {data.TEMPLATE}".lower()
    words = save_model(tmp_path, set(re.findall(r"\w+|[.:|]", text)))
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())
    config = project["tool"]["flwr"]["app"]["config"] | {"model": str(tmp_path)}
    config |= {"rank": 16, "learning-rate": 0.001}
    sizes = []

    class Counting(LocalGrid):
        def _deliver(self, message):
            reply = super()._deliver(message)
            for each in (m for m in (message, reply) if m.has_content()):
                records = each.content.array_records.values()
                sizes.extend(len(a.data) for record in records for a in record.values())
            return reply

    server.app(Counting(client.app, 2, config), Context(1, 0, {}, RecordDict(), config))

    printed = capsys.readouterr().out
    assert f"after round 3: {sum(sizes) / 1e6:.2f} MB" in printed
    assert float(re.search(r"\(([\d.]+)× smaller", printed)[1]) > 15
    assert "base=" not in printed
    assert float(re.search(r"Loss: ([\d.]+)", printed)[1]) < 0.92 * math.log(words)
