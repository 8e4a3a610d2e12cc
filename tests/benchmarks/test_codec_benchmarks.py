"""The benchmarks of the codecs, each at a tiny size."""

import re
import subprocess
import sys

import numpy as np

from benchmarks import updates
from benchmarks.deployment.terminals import ROOT


def test_an_update_is_trained_and_moves_every_weight(data_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setitem(updates.IMAGES, "cnn", 6)
    weights = updates.load_weights(updates.update_file("cnn", data_dir / "cifar10", tmp_path))
    assert [bool(tensor.any()) for tensor in weights.values()] == [True] * 8


def test_codecs_are_compared(tmp_path):
    left, right = np.random.default_rng(0).standard_normal((2, 4, 200), np.float32)
    np.savez(tmp_path / "update.npz", weight=left.T @ right)
    arguments = [str(tmp_path / "update.npz"), "--no-peers", "--repeats", "1"]
    command = [sys.executable, "-m", "benchmarks.compare_codecs", *arguments]
    table = subprocess.check_output(command, cwd=ROOT, text=True)
    paper, plus = np.array(re.findall(r"\| M22[^|]* \| ([\d.]+) \| ([\d.]+) \|", table), float)
    assert max(paper[0], plus[0]) <= 0.3
    assert plus[1] > paper[1] > 0
