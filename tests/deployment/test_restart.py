"""A ServerApp that is killed on a real SuperLink, and goes on in a new run."""

import shutil

import pytest

from benchmarks.deployment.site import SUPERLINK, TOOLS, Site
from m22_flwr import LedgerEntry
from m22_flwr.experiment.tables import read_table

PROJECT = """
[project]
name = "restart"
version = "1.0.0"
description = "A server that dies after its second round"

[tool.flwr.app]
publisher = "m22"
components = { serverapp = "app:server", clientapp = "app:client" }
config = { folder = "" }
"""

# The model has 9 MB, so the node's copy lies in a file.
APP = """
import os
import signal
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from m22_flwr import M22MessageStrategy, m22_mod

client = ClientApp(mods=[m22_mod])
server = ServerApp()
rng = np.random.default_rng()

@client.train()
def train(message, context):
    [weight] = message.content["arrays"].to_numpy_ndarrays()
    step = rng.standard_normal((1500, 8), "f4") @ rng.standard_normal((8, 1500), "f4") / 1000
    metrics = MetricRecord({"num-examples": 1})
    content = RecordDict({"arrays": ArrayRecord([weight + step]), "metrics": metrics})
    return Message(content, reply_to=message)

@server.main()
def main(grid, context):
    folder = Path(context.run_config["folder"])
    inner = FedAvg(fraction_evaluate=0, min_train_nodes=1, min_available_nodes=1)
    strategy = M22MessageStrategy(inner)

    def save(number, arrays):
        if number == 2:
            np.savez(folder / "saved.npz", *arrays.to_numpy_ndarrays(), **strategy.state_dict())
            os.kill(os.getpid(), signal.SIGKILL)

    if not (folder / "saved.npz").exists():
        initial = ArrayRecord([rng.standard_normal((1500, 1500), "f4")])
        strategy.start(grid, initial, 3, evaluate_fn=save)
    saved = np.load(folder / "saved.npz")
    strategy.load_state_dict(saved)
    strategy.start(grid, ArrayRecord([saved["arr_0"]]), 1)
    strategy.ledger.to_csv(folder / "ledger.csv")
"""


@pytest.mark.skipif(not all(map(shutil.which, TOOLS)), reason="needs bash, openssl and ssh-keygen")
def test_the_ledger_is_whole_and_the_node_keeps_its_copy(tmp_path):
    (tmp_path / "restart").mkdir()
    (tmp_path / "restart" / "pyproject.toml").write_text(PROJECT)
    (tmp_path / "restart" / "app.py").write_text(APP)
    command = f"flwr run restart {SUPERLINK} -c \"folder='{tmp_path}'\""
    with Site(tmp_path) as site:
        site.start_superlink()
        site.start_node(site.node_commands[0])
        site.complete("first", command)
        site.superlink.wait_until((tmp_path / "saved.npz").exists)
        log = site.complete("second", f"{command} --stream")

    assert (tmp_path / "ledger.csv").exists(), log
    first, before, after = read_table(tmp_path / "ledger.csv", LedgerEntry)
    assert [(each.round, each.downlink) for each in (first, before, after)] == [
        (1, "whole"),
        (2, "change"),
        (3, "change"),
    ]
    assert after.payload_bytes < 1.2 * before.payload_bytes
    # The layers are not saved, so the first step is a rounding.
    assert after.downlink_bytes < first.downlink_bytes / 3
