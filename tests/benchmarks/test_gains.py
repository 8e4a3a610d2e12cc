"""The benchmarks on the digits: who gains, and secure aggregation."""

import json

from benchmarks.digits import digits_trainer
from benchmarks.gains import main
from benchmarks.publish.sockets import saving
from benchmarks.secure import federate

OVERHEAD = {"plain": {"train": 30, "evaluate": 20}, "adaptive-both": {"train": 5, "evaluate": 10}}


def test_each_message_is_charged_its_overhead():
    plain = {"up": 400, "down": 530, "train": 1, "evaluate": 2}
    compressed = {"up": 10, "down": 60, "train": 2, "evaluate": 2}
    result = {"runs": {"plain": [plain], "adaptive-both": [compressed]}}
    assert saving(result, 1, OVERHEAD) == 1000 / 100


def test_a_short_run_learns_and_counts_every_model(tmp_path, capsys):
    (overhead := tmp_path / "overhead").write_text(json.dumps({"per_message": OVERHEAD}))
    main(values=[50_000], rounds=3, overhead=overhead, out=tmp_path)
    result = json.loads((tmp_path / "50000-values.json").read_text())
    plain, compressed = (runs[-1] for runs in result["runs"].values())
    model_bytes = 4 * result["values"] + 6 * 128  # Each tensor has NumPy's header.
    assert (plain["up"], plain["down"]) == (15 * model_bytes, 45 * model_bytes)
    assert (plain["train"], plain["evaluate"]) == (15, 30)
    assert compressed["up"] + compressed["down"] < 6 * model_bytes
    assert min(plain["accuracy"], compressed["accuracy"]) > 0.5
    assert f"| {saving(result, 3, OVERHEAD):.1f}× |  |  |" in capsys.readouterr().out


def test_both_methods_learn_under_secure_aggregation():
    trainer = digits_trainer(128, nodes=6, rounds=2, seed=1, steps=20, uneven=True)
    plain, ours = (federate(trainer, 0, compressed=each) for each in (False, True))
    assert min(plain["accuracy"], ours["accuracy"]) > 0.5
    assert sum(ours["uplink_bytes"]) < sum(plain["uplink_bytes"]) / 2
