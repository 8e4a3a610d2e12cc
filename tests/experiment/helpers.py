"""Small data, hand-made runs, and the Flower app without Ray."""

import random
import time
import tomllib
from pathlib import Path

import numpy as np
from flwr.app import Context, Error, Message, RecordDict
from PIL import Image

from m22_flwr.experiment.launch.local_grid import LocalGrid
from m22_flwr.experiment.runs.folder import RoundRow, RunFolder
from m22_flwr.experiment.settings import Settings
from m22_flwr.ledger import LedgerEntry

ROOT = Path(__file__).parents[2]
SAMPLES = Path(__file__).parent / "samples"

TINY = {"train-images": 24, "test-images": 8, "batch-size": 4, "rounds": 2, "cores": 1}
FACTS = {"float-values": 1000, "data": {"train-images": 24, "test-images": 8}}


def run_config_defaults():
    return tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["flwr"]["app"]["config"]


def write_images(root, classes=("cat", "dog"), count=3, parts=("train", "test")):
    """Each image is one flat grey: 100 times its class, plus its number."""
    for part in parts:
        for label, name in enumerate(classes):
            (root / part / name).mkdir(parents=True)
            for number in range(count):
                image = Image.new("RGB", (40, 20), (100 * label + number,) * 3)
                image.save(root / part / name / f"{number}.png")
    return root


def commit_round(folder, number, accuracy=0.5, loss=1.0, step=1.0):
    """Two clients send 100 bytes each, of which the paper would count 400 bits, and get 250."""
    row = RoundRow(number, accuracy, loss, 2.0, 200, 8000, 800, step, 2, 10.0, 500)
    entries = [
        LedgerEntry(number, n, "ok", "m22", 100, 10, 30, 50, 10, 400, 4000, "") for n in (0, 1)
    ]
    folder.commit(row, entries, {"w": np.full(3, number, np.float32)})


def fake_run(path, given, accuracies=(0.25, 0.5), loss=1.0, finished=True, facts=FACTS):
    folder = RunFolder.create(path, Settings.parse(given), facts)
    for number, accuracy in enumerate(accuracies, start=1):
        commit_round(folder, number, accuracy, loss)
    if finished:
        folder.model_file.touch()
    return folder


def wait_until(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


class ShuffledGrid(LocalGrid):
    """Has random node ids and replies in a random order, as a SuperLink does."""

    def __init__(self, run_config, nodes, chance, broken):
        from client_app import app

        super().__init__(app, nodes, run_config)
        self.random = random.Random(chance)
        self.broken = broken
        for context in self.contexts.values():
            context.node_id = self.random.getrandbits(63)
        self.contexts = {context.node_id: context for context in self.contexts.values()}

    def get_node_ids(self):
        return self.random.sample(list(self.contexts), len(self.contexts))

    def send_and_receive(self, messages, *, timeout=None):
        messages, replies = list(messages), []
        for message in self.random.sample(messages, len(messages)):
            (reply,) = super().send_and_receive([message])
            client = self.contexts[message.metadata.dst_node_id].node_config["partition-id"]
            number = message.content.config_records.get("fitins.config", {}).get("server-round")
            replies.append(self.failure(message) if (number, client) in self.broken else reply)
        return replies

    def failure(self, message):
        return Message(Error(2, "=out of order"), reply_to=message)


def run_in_process(out, given, *, nodes=None, chance=0, broken=()):
    """Run the real ServerApp as `m22 run` would. `broken` lists (round, client)."""
    from server_app import app

    run_config = run_config_defaults() | {"codec": "m22plus"} | given | {"out": str(out)}
    grid = ShuffledGrid(run_config, nodes or given.get("clients", 2), chance, broken)
    app(grid, Context(1, 0, {}, RecordDict(), run_config))
    return RunFolder(out)
