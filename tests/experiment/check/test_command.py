"""`m22 check` on whole apps, each run in a process of its own."""

import json
import subprocess
import sys

import pytest

from m22_flwr.cli.main import main
from m22_flwr.experiment.check import runs
from m22_flwr.experiment.check.app import App
from m22_flwr.experiment.check.verdict import pairing_fault
from m22_flwr.experiment.errors import RunError
from tests.experiment.check import apps


def run_folder(tmp_path, code, nodes, *assignments):
    app = App.read(apps.write_app(tmp_path / "app", code), assignments, nodes)
    return runs.RunFolder(app, tmp_path / "out", 1, print)


def check(tmp_path, code, *flags):
    app = apps.write_app(tmp_path / "app", code)
    status = main(["check", str(app), "--out", str(tmp_path / "out"), "--nodes", "4", *flags])
    return status, json.loads((tmp_path / "out" / "check.json").read_text())


def test_a_numpy_client_app_is_paired_and_passes_and_the_check_resumes(tmp_path, capsys):
    flags = "--quality", "HIGH", "--seeds", "2", "--tolerance", "10", "--jobs", "2"
    status, result = check(tmp_path, apps.NUMPY_CLIENT, *flags)
    [finding] = result["findings"]
    assert (status, result["is_paired"], finding["outcome"]) == (0, True, "passes")
    gaps = {gap["metric"]: gap for gap in finding["gaps"]}
    assert [(name, gap["better"]) for name, gap in gaps.items()] == [
        ("server/loss", "lower"),
        ("server/size", None),
    ]
    assert gaps["server/loss"]["exact_spread"] > 0
    # 4 rounds of 2 nodes, each way, and Flower's header on the way down.
    assert finding["plain_bytes"] == 8 * (2 * 4 * 160 * 128 + 128)
    assert finding["plain_bytes"] > 5 * (finding["up_bytes"] + finding["down_bytes"])
    assert "high: It trains within 10% of the exact run" in capsys.readouterr().out

    assert check(tmp_path, apps.NUMPY_CLIENT, *flags) == (status, result)
    assert capsys.readouterr().out.count("done before, 0 to do") == 3
    [ledger] = (tmp_path / "out").glob("*/high-seed-0/ledger.csv")
    assert main(["report", str(ledger)]) == 0
    assert "8 of 8 replies used" in capsys.readouterr().out


def test_ruined_training_is_found_with_fixed_seeds_and_federated_evaluation(tmp_path, capsys):
    fixed = apps.FEDERATED_EVALUATION
    for line in ("    strategy = m22", "    trained ="):
        fixed = fixed.replace(line, f"    import random; random.seed(0); np.random.seed(0)\n{line}")
    flags = "--set", "rate=0.04", "--seeds=2", "--lower", "<b>evalLoss"
    status, result = check(tmp_path, fixed, *flags)
    assert (status, result["is_paired"]) == (4, True)
    printed = capsys.readouterr().out
    assert "as-written: It harms training: evaluate/<b>evalLoss" in printed
    assert "holds for those seeds alone" in printed
    assert "<b>" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


OWN_CODEC = """
from dataclasses import dataclass
import m22_flwr

@dataclass(frozen=True, kw_only=True)
class Mine(m22_flwr.Unbiased, name="mine"):
    pass
"""


def test_codecs_are_compared_by_their_true_bytes(tmp_path):
    (tmp_path / "own.py").write_text(OWN_CODEC)
    flags = "--codec", "mine:rate=4", "--codec", "M22Plus:rate=8", "--tolerance", "500"
    _, result = check(
        tmp_path, apps.NUMPY_CLIENT, *flags, "--seeds=2", "--codec-file", str(tmp_path / "own.py")
    )
    rates = {e["setting"]: 64 * e["up_bytes"] / e["plain_bytes"] for e in result["findings"]}
    assert rates == pytest.approx({"mine:rate=4": 4, "M22Plus:rate=8": 8}, rel=0.1)
    assert "server/loss, by bytes" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert main(["estimate", str(tmp_path / "out")]) == 0


@pytest.mark.parametrize("text", ["m23", "m22plus:rat=1", "m22plus:rate=fast", "m22plus:rate"])
def test_a_wrong_codec_is_refused_before_any_run(text, tmp_path, capsys):
    app = apps.write_app(tmp_path / "app", apps.NUMPY_CLIENT)
    assert main(["check", str(app), "--codec", text, "--out", str(tmp_path / "out")]) == 2
    assert f"--codec {text}" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_an_app_without_the_mod_is_not_passed(tmp_path, capsys):
    code = apps.NO_STRATEGY.replace("mods=[m22.m22_mod]", "")
    status, result = check(tmp_path, code, "--set", "chance=TRUE", "--lower", "<b>evalLoss")
    printed = capsys.readouterr().out
    assert (status, result["seeds"], result["findings"][0]["outcome"]) == (2, 1, "off")
    assert "no node used M22. Write ClientApp(mods=[m22_mod])" in printed
    # It also draws from a generator with no seed.
    assert not result["is_paired"]
    assert "two exact runs of one seed differ in the metrics" in printed


def test_a_config_outside_the_apps_folder_is_an_input_too(tmp_path, capsys):
    config = tmp_path / "config.json"
    config.write_text("1")
    code = f"TRUTH *= float(open({str(config)!r}).read())\n{apps.NO_STRATEGY}"
    before, _ = run_folder(tmp_path, code, 1).run_pairs([], 1)
    config.write_text("3")
    after, _ = run_folder(tmp_path, code, 1).run_pairs([], 1)
    assert f"exact-seed-0 is out of date, as {config} has changed" in capsys.readouterr().out
    assert pairing_fault(*before["exact"], *after["exact"], ["evaluate/<b>evalLoss"])


ALL_BUT_ONE_FAIL = """
steps = [step]
def step(*given):
    return steps.pop()(*given)
"""


@pytest.mark.parametrize(
    ("code", "nodes", "cause"),
    [
        (apps.NO_STRATEGY.replace("m22.M22Grid(grid, **codecs(context))", "grid"), 1, "two lines"),
        (apps.FEDERATED_EVALUATION + ALL_BUT_ONE_FAIL, 50, "99 of its 100 .*pop from empty list"),
    ],
    ids=["no M22", "nodes raise"],
)
def test_a_run_that_cannot_be_judged_names_its_cause(tmp_path, capsys, code, nodes, cause):
    with pytest.raises(RunError, match=cause):
        run_folder(tmp_path, code, nodes).run_twins()
    assert "again: FAILED: it is left out, as exact-seed-0 has failed" in capsys.readouterr().out


def test_an_app_that_waits_says_for_how_many_nodes(tmp_path):
    code = apps.FEDERATED_EVALUATION.replace("fraction_train=0.5", "min_available_nodes=5")
    with pytest.raises(runs.TooFewNodesError, match="Raise --nodes") as raised:
        run_folder(tmp_path, code, 2).run_twins()
    assert raised.value.wanted == 5


def test_it_needs_no_torch():
    modules = "m22_flwr.cli.check, m22_flwr.cli.report, m22_flwr.experiment.check.runner"
    code = (
        f"import sys, {modules}; print({{'torch', 'ray', 'sklearn', 'psutil'}} & {{*sys.modules}})"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"set()"
