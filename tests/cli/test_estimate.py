"""`m22 estimate`, against the bytes that real runs have taken."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from m22_flwr import Ledger, LedgerEntry
from m22_flwr.bitstream.layout import dtype_named, placeholder
from m22_flwr.cli.main import main
from m22_flwr.experiment.estimate import Run, estimate, memory
from m22_flwr.experiment.report.results import read_file

RESULTS = Path(__file__).parents[2] / "results"
NODES = {"silos": 8, "devices": 200, "speakers": 32, "adapters": 5, "tuners": 20}
NODES |= {"finetune": 5, "phones": 40, "clinics": 20, "poets": 3, "scribes": 4}


def layout(values, dtype="float32"):
    return {"w": placeholder((values,), dtype_named(dtype))}


@pytest.mark.parametrize("task", NODES)
def test_the_range_holds_what_a_task_has_taken(task):
    paths = sorted(RESULTS.glob(f"tasks/{task}_fedavg_adaptive-b???_seed?.csv"))
    assert paths
    for rounds in map(read_file, paths):
        run = Run(
            model=layout(rounds[0].float_values),
            nodes=NODES[task],
            rounds=len(rounds),
            training=rounds[0].replies / NODES[task],
            evaluating=0,
            quality="normal",
            has_base=rounds[0].curve.startswith("adaptive-base"),
        )
        low, high = (cost.up + cost.down for cost in estimate(run))
        taken = sum(each.uplink_bytes + each.downlink_bytes for each in rounds) / run.nodes
        assert low <= taken <= high


def made_up_run(values, dtype, **settings):
    usual = {"nodes": 2, "rounds": 3, "training": 1, "evaluating": 0, "quality": "normal"}
    return Run(model=layout(values, dtype), **usual | {"has_base": False} | settings)


@pytest.mark.parametrize(
    ("settings", "replies", "models"),
    [
        ({}, 3, 3),
        ({"has_base": True}, 3, 2),
        ({"evaluating": 1}, 3, 4),
        ({"training": 0.5}, 1.5, 1.5),
        ({"training": 0.5, "evaluating": 0.5}, 1.5, 0.5 + 0.75 + 0.75 + 0.5),
    ],
)
def test_a_node_gets_each_model_at_most_once(settings, replies, models):
    for cost in estimate(made_up_run(10**6, "float32", quality="exact", **settings)):
        assert cost == pytest.approx((4e6 * replies, 4e6 * models))


@pytest.mark.parametrize("values", [10**6, 10**8])
def test_a_first_model_is_the_largest_message_and_a_base_spares_it(values):
    first, based = (made_up_run(values, "float32", rounds=1, has_base=b) for b in (False, True))
    assert [8 * cost.down / values for cost in estimate(first)] == pytest.approx([10, 10], abs=1)
    assert [cost.down for cost in estimate(based)] == [0, 0]


def test_a_longer_absence_and_a_higher_quality_take_more_bits():
    def down(training=1, **settings):
        run = made_up_run(10**6, "float32", has_base=True, training=training, **settings)
        return estimate(run)[1].down / training

    assert down() < down(0.5) < down(0.001) == pytest.approx(down(0.0001))
    assert down(quality="low") < down() < down(quality="high") < down(quality="exact")


def test_it_holds_the_bytes_and_the_peaks_of_a_billion_values():
    result = json.loads((RESULTS / "billion.json").read_text())
    run = made_up_run(result["values"], "bfloat16", nodes=1, evaluating=1, has_base=True)
    low, high = estimate(run)
    assert low.up + low.down <= result["up"] + result["down"] <= high.up + high.down
    peaks = result["node_peak"], result["server_peak"]
    assert memory(run, high) == pytest.approx(peaks, rel=0.25)


@pytest.mark.parametrize("millions", [12, 120])
def test_its_memory_is_that_of_the_streaming_benchmark(millions):
    result = json.loads((RESULTS / "speed" / f"streaming-{millions}m.json").read_text())
    run = made_up_run(result["values"], "float32", nodes=2, evaluating=0, has_base=False)
    peaks = [result["methods"]["adaptive-both"][f"{side}_peak"] for side in ("node", "server")]
    assert memory(run, estimate(run)[1]) == pytest.approx(peaks, rel=0.25)


@pytest.mark.parametrize("model", ["4m", "resnet18-cifar10"])
def test_its_memory_is_that_of_a_server_with_many_replies(model):
    result = json.loads((RESULTS / "speed" / f"server-round-{model}-fedavg.json").read_text())
    measured, nodes = result["methods"]["adaptive-both"], result["replies"]
    size = measured["model_bytes"]
    run = made_up_run(size // 4, "float32", nodes=nodes, evaluating=0, has_base=False)
    # This benchmark counts from a level that already has the initial model.
    peak = (1 + measured["peak_models"]) * size
    assert 0.5 < peak / memory(run, estimate(run)[1])[1] < 1.25


def test_a_file_and_its_count_of_values_give_the_same(tmp_path, capsys):
    model = {name: np.zeros((1000, 1000), "f2") for name in "ab"}
    np.savez_compressed(tmp_path / "model.NPZ.npz", **model)
    assert main(["estimate", str(tmp_path / "model.NPZ.npz"), "--rounds", "10"]) == 0
    printed = capsys.readouterr().out
    assert main(["estimate", "2m", "--dtype", "float16", "--rounds", "10"]) == 0
    assert capsys.readouterr().out == printed
    assert "in place of 120 MB" in printed


def printed_by(capsys, *words):
    assert main(["estimate", *map(str, words)]) == 0
    return capsys.readouterr().out


def test_narrow_dtypes_and_variants_of_a_model_count_once(tmp_path, capsys):
    torch, saver = pytest.importorskip("torch"), pytest.importorskip("safetensors.torch")
    np.savez(tmp_path / "half.npz", w=np.zeros(10**6, dtype_named("bfloat16")))
    files = {"model-00001-of-00002": torch.float8_e4m3fn, "model-00002-of-00002": torch.bfloat16}
    files |= {"model.fp16": torch.float16, "consolidated": torch.float32}
    for name, dtype in files.items():
        saver.save_file({name: torch.zeros(500_000).to(dtype)}, tmp_path / f"{name}.safetensors")
    for path in (tmp_path, tmp_path / "half.npz"):
        assert "1,000,000 values, in 2 MB" in printed_by(capsys, path)


def test_a_links_speed_gives_a_time(capsys):
    words = "1M --quality exact --rounds 10 --fraction-evaluate 0 --mbits 8 32"
    assert "50.0 s, in place of 50.0 s" in printed_by(capsys, *words.split())


def write_ledger(path, rounds=3, detail=""):
    """Two nodes, whose first round takes 9 kB up and 50 down, and each other 2 and 3."""
    entries = [
        LedgerEntry(number, node, "ok", detail=detail, uncompressed_bytes=400_000)
        for number in range(1, rounds + 1)
        for node in (1, 2)
    ]
    first = {"payload_bytes": 9000, "downlink_bytes": 50_000, "downlink": "whole"}
    later = {"payload_bytes": 2000, "downlink_bytes": 3000, "downlink": "change"}
    Ledger(replace(e, **(first if e.round == 1 else later)) for e in entries).to_csv(path)
    return path


def test_a_short_run_is_extrapolated(tmp_path, capsys):
    write_ledger(tmp_path / "ledger.csv")
    for path in (tmp_path, tmp_path / "ledger.csv"):
        assert "in all  104 kB, in place of 8 MB" in printed_by(capsys, path, "--rounds", 10)


@pytest.mark.parametrize(
    ("file", "notes"),
    [("spec.json", {"nodes": 20}), ("run.json", {"format": 2, "settings": {"clients": 20}})],
)
def test_nodes_that_a_short_run_never_sampled_count_too(file, notes, tmp_path, capsys):
    write_ledger(tmp_path / "ledger.csv")
    (tmp_path / file).write_text(json.dumps(notes))
    printed = printed_by(capsys, tmp_path)
    assert "10% of the nodes train" in printed
    assert "All 20 nodes" in printed


def test_a_longer_run_has_larger_sketches(tmp_path, capsys):
    path = write_ledger(tmp_path / "ledger.csv", detail="sketched")
    assert "up      192 kB" in printed_by(capsys, path, "--rounds", 24)


def test_a_run_that_is_too_short_is_refused(tmp_path, capsys):
    assert main(["estimate", str(write_ledger(tmp_path / "ledger.csv", rounds=2))]) == 2
    assert "3 or more" in capsys.readouterr().err


def test_an_exact_run_saves_only_what_a_node_holds(capsys):
    main(["estimate", "1M", "--quality", "exact", "--rounds", "10", "--fraction-evaluate", "1"])
    assert "in all  84 MB, in place of 120 MB" in capsys.readouterr().out


@pytest.mark.parametrize(
    "flags",
    ["none.npz", "1e30", "1M --rounds 0", "1M --fraction 2", __file__],
)
def test_bad_input_is_refused(flags):
    assert main(["estimate", *flags.split()]) == 2
