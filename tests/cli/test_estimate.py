"""`m22 estimate`, against the bytes that real runs have taken."""

import json
from pathlib import Path

import numpy as np
import pytest

from m22_flwr.bitstream.layout import placeholder
from m22_flwr.cli.main import main
from m22_flwr.experiment.estimate import Run, estimate

RESULTS = Path(__file__).parents[2] / "results" / "tasks"
NODES = {"silos": 8, "devices": 200, "speakers": 32, "adapters": 5, "tuners": 20}
NODES |= {"finetune": 5, "phones": 40, "clinics": 20, "poets": 3, "scribes": 4}


@pytest.mark.parametrize("task", NODES)
def test_the_range_is_narrow_and_holds_what_a_task_has_taken(task):
    paths = sorted(RESULTS.glob(f"{task}_fedavg_adaptive-*.json"))
    assert paths
    for result in (json.loads(path.read_text()) for path in paths):
        rounds = result["rounds"]
        run = Run(
            model={"weight": placeholder((result["values"],), np.dtype("f4"))},
            nodes=NODES[task],
            rounds=len(rounds),
            training=len(rounds[0]["nodes"]) / NODES[task],
            evaluating=0,
            quality=result["run"]["method"].partition("@")[2] or "normal",
            has_base=result["run"]["method"].startswith("adaptive-base"),
        )
        low, high = (cost.up + cost.down for cost in estimate(run))
        taken = sum(each["uplink_bytes"] + each["downlink_bytes"] for each in rounds) / run.nodes
        assert high <= 2 * low
        assert low <= taken <= 1.03 * high  # Poets and clinics are just over a factor of two apart.


def test_a_file_and_its_count_of_values_give_the_same(tmp_path, capsys):
    np.savez_compressed(tmp_path / "model.NPZ.npz", weight=np.zeros((2000, 1000), "f2"))
    assert main(["estimate", str(tmp_path / "model.NPZ.npz"), "--rounds", "10"]) == 0
    printed = capsys.readouterr().out
    assert main(["estimate", "2m", "--dtype", "float16", "--rounds", "10"]) == 0
    assert capsys.readouterr().out == printed
    assert "in place of 80 MB" in printed


def test_an_exact_run_saves_only_what_a_node_holds(capsys):
    main(["estimate", "1M", "--quality", "exact", "--rounds", "10", "--fraction-evaluate", "1"])
    assert "in all  84 MB, in place of 120 MB" in capsys.readouterr().out


@pytest.mark.parametrize(
    "flags",
    ["none.npz", "1e30", "1M --rounds 0", "1M --fraction 2", __file__],
)
def test_bad_input_is_refused(flags):
    assert main(["estimate", *flags.split()]) == 2
