"""The benchmarks of the codecs, each at a tiny size."""

import re
import subprocess
import sys

import numpy as np

from benchmarks.deployment.terminals import ROOT
from benchmarks.speed import updates


def test_an_update_is_trained_and_moves_every_weight(data_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setitem(updates.IMAGES, "cnn", 6)
    weights = updates.load_weights(updates.update_file("cnn", data_dir / "cifar10", tmp_path))
    assert [bool(tensor.any()) for tensor in weights.values()] == [True] * 8


def test_a_task_gives_an_update_too(tiny_tasks, data_dir, tmp_path):
    weights = updates.load_weights(updates.update_file("speakers", data_dir, tmp_path))
    assert weights["head.weight"].any()


def test_codecs_are_compared(tmp_path):
    left, right = np.random.default_rng(0).standard_normal((2, 4, 200), np.float32)
    np.savez(tmp_path / "update.npz", weight=left.T @ right)
    command = [sys.executable, "-m", "benchmarks.compare_codecs", str(tmp_path / "update.npz")]
    printed = subprocess.check_output(command, cwd=ROOT, text=True)
    bits, snrs = np.array(re.findall(r"([\d.]+) bits, ([\d.]+) dB", printed), float).T
    assert all(bits <= [0.1, 0.3, 0.7, 1.5])
    assert all(np.diff(snrs) > 0)
