"""`make test-gpu`, as far as it goes without a card."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec

import pytest

from benchmarks.cuda.__main__ import main, problems
from benchmarks.deployment.terminals import ROOT
from m22_flwr import LedgerEntry

COUNT = {"round": 1, "client": 0, "bytes_down": 900, "bytes_up": 40, "card": "A card"}
ENTRY = LedgerEntry(1, 0, "ok", "m22", payload_bytes=40, downlink_bytes=900)


def test_without_a_card_it_says_so_fails_and_writes_nothing(tmp_path):
    command = [sys.executable, "-m", "benchmarks.cuda", "--out", str(tmp_path)]
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(command, cwd=ROOT, env=hidden, capture_output=True, text=True)
    assert done.returncode == 1
    assert "no CUDA card" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("counts", "ledger", "words"),
    [
        ([COUNT], [replace(ENTRY, payload_bytes=41)], "the ledger has ('m22', 900, 41)"),
        ([COUNT], [replace(ENTRY, downlink_bytes=899)], "the ledger has ('m22', 899, 40)"),
        ([COUNT], [replace(ENTRY, codec="")], "the ledger has ('', 900, 40)"),
        ([COUNT], [], "the ledger has None"),
        ([], [ENTRY], "should be None"),
        ([COUNT | {"card": None}], [ENTRY], "did not train on a card"),
    ],
)
def test_one_byte_or_one_client_without_a_card_is_a_problem(counts, ledger, words):
    assert not list(problems([COUNT], [ENTRY], "cuda"))
    [problem] = problems(counts, ledger, "cuda")
    assert words in problem


@pytest.mark.skipif(not find_spec("ray"), reason="needs Ray")
def test_two_cpu_clients_of_ray_count_what_the_ledger_has(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(device="cpu", rounds=1)
    result = json.loads((tmp_path / "results" / "cpu.json").read_text())
    assert [(fit["client"], fit["card"]) for fit in result["fits"]] == [(0, None), (1, None)]
    assert result["cards"] == []
    assert 0 < result["bytes_up"] < result["bytes_down"] / 15
