"""The benchmarks of time and memory, each at a tiny size. No figure is judged here."""

import json
import os
import subprocess
import sys

import pytest

from benchmarks.deployment.terminals import ROOT
from benchmarks.speed.steps import write_update

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="they read /proc")


def run(name, out, *arguments):
    command = [sys.executable, "-m", f"benchmarks.{name}", *map(str, arguments), "--out", str(out)]
    table = subprocess.check_output(
        command, cwd=out, env=os.environ | {"PYTHONPATH": str(ROOT)}, text=True
    )
    path = min(out.glob("*.json"))
    return table, json.loads(path.read_text())


@pytest.fixture
def update(tmp_path):
    write_update(tmp_path / "tiny.npz", 1e5)
    return tmp_path / "tiny.npz"


def test_a_round_is_timed_warm_and_cold(update, tmp_path):
    table, result = run("node_round", tmp_path, update, "--no-peers", "--repeats", 2)
    counts = {name: [*map(len, each.values())] for name, each in result["seconds"].items()}
    assert counts == {"Adaptive": [2, 1], "Unbiased": [2, 1], "M22Plus": [2, 1]}
    assert table.count("| tiny |") == 3


def test_the_papers_codec_is_timed_beside_plain_flower(tmp_path):
    arguments = "cnn", "--no-peers", "--repeats=2"
    table, result = run("paper_round", tmp_path, *arguments)
    bits = {name: [each["bits"] for each in rounds] for name, rounds in result["rounds"].items()}
    expected = {"plain": 32, "rate=0.3": 0.3, "keep=0.6": 1.6}
    assert bits == {name: pytest.approx([each] * 2, rel=0.1) for name, each in expected.items()}
    assert table.count("| cnn |") == 2


def test_scaling_times_both_counts_of_threads(tmp_path):
    arguments = "--millions", 0.1, "--repeats", 1
    table, result = run("scaling", tmp_path, *arguments)
    assert [len(each) for each in result["seconds"].values()] == [1, 1, 1]
    assert "| Unbiased | 0 million |" in table


def test_the_server_takes_every_copy_of_a_reply(tmp_path):
    table, result = run(
        "server_round", tmp_path, "0.1m", "--replies=3", "--distinct=2", "--rounds=2"
    )
    assert list(result["methods"]) == ["plain", "adaptive-both"]
    compressed = result["methods"]["adaptive-both"]
    for way in ("bytes_up_a_node", "bytes_down_a_node"):
        assert 0 < compressed[way][1] < compressed["model_bytes"] / 10
    assert "| 0.1m | 3 |" in table


def test_white_updates_stream_through_new_processes(tmp_path):
    table, result = run("streaming", tmp_path, "--millions=0.1", "--rounds=2", "--white")
    assert result["methods"]["adaptive-both"]["ways"] == ["whole", "change"]
    assert table.count("million, white |") == 2


def test_nodes_of_a_fleet_return_to_the_versions_that_they_hold(tmp_path):
    arguments = "--nodes=8", "--sampled=4", "--rounds=5", "--millions=0.05"
    [fleet] = run("server_fleet", tmp_path, *arguments)[1]["fleets"]
    seen = fleet["nodes_seen"]
    assert dict(fleet["downlinks"]) == {"whole": seen, "change": 4 * 5 - seen}
