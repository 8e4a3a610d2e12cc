"""The secure aggregation example's two apps, in this process."""

import re
import tomllib
from importlib import import_module
from pathlib import Path

from flwr.app import Context, RecordDict

from m22_flwr.experiment.launch.local_grid import LocalGrid

EXAMPLE = Path(__file__).parents[2] / "examples" / "secure-aggregation"


def test_it_learns_on_a_small_part_of_the_bytes(monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLE)
    server, client = (import_module(f"masked.{name}") for name in ("server_app", "client_app"))
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())
    config = project["tool"]["flwr"]["app"]["config"]
    server.app(LocalGrid(client.app, 3, config), Context(1, 0, {}, RecordDict(), config))

    printed = capsys.readouterr().out
    assert float(re.search(r"Accuracy: ([\d.]+)%", printed)[1]) > 90
    assert float(re.search(r"([\d.]+)× smaller", printed)[1]) > 8
