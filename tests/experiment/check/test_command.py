"""`m22 check` on whole apps, each run in a process of its own."""

import json
import subprocess
import sys

import pytest

from m22_flwr.cli.main import main
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.check import runs
from m22_flwr.experiment.check.app import App
from tests.experiment.check import apps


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
    assert capsys.readouterr().out.count("done before, 0 to do") == 2
    [ledger] = (tmp_path / "out").glob("*/high-seed-0/ledger.csv")
    assert main(["report", str(ledger)]) == 0
    assert "8 of 8 replies used" in capsys.readouterr().out


def test_a_codec_that_ruins_training_is_found_by_federated_evaluation_alone(tmp_path, capsys):
    status, result = check(tmp_path, apps.FEDERATED_EVALUATION, "--set", "rate=0.04", "--seeds=2")
    assert (status, result["is_paired"]) == (4, True)
    assert "as-written: It harms training: evaluate/<b>evalLoss" in capsys.readouterr().out
    assert "<b>" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_it_says_when_an_app_cannot_be_paired_and_when_seeds_are_too_few(tmp_path, capsys):
    status, result = check(tmp_path, apps.NO_STRATEGY, "--set", "chance=TRUE", "--seeds", "1")
    printed = capsys.readouterr().out
    assert (status, result["is_paired"]) == (3, False)
    assert "two exact runs of one seed differ in the metrics" in printed
    assert "Too few seeds to tell" in printed


@pytest.mark.parametrize(
    ("code", "nodes", "cause"),
    [
        (apps.FEDERATED_EVALUATION, 1, "Raise --nodes"),
        (apps.NO_STRATEGY.replace("m22.M22Grid(grid, **codecs(context))", "grid"), 1, "two lines"),
        (apps.FEDERATED_EVALUATION + "step = None", 2, "'NoneType' object is not callable"),
    ],
    ids=["waits", "no M22", "nodes raise"],
)
def test_a_run_that_cannot_be_judged_names_its_cause(tmp_path, code, nodes, cause):
    app = App.read(apps.write_app(tmp_path / "app", code), [], nodes)
    first = runs.Job(tmp_path / "first", "exact", 0)
    second = runs.Job(tmp_path / "second", "high", 0)
    runner = runs.AppRunner(app, [first, second], 1, print)
    runner.work()
    assert cause in runner.failures[first]
    assert runner.failures[second] == "it is left out, as first has failed"


def test_an_app_is_read_however_it_was_saved_and_a_change_gets_new_runs(tmp_path):
    old = '[tool.flwr.federations]\ndefault = "sim"\nsim.options.num-supernodes = 7\n'
    folder = apps.write_app(tmp_path, "", "\ufeff" + (apps.PROJECT + old).replace("\n", "\r\n"))
    app = App.read(folder, ["rounds = 9"], None)
    assert (app.nodes, app.config["rounds"]) == (7, 9)
    before = app.fingerprint()
    assert App.read(folder, [], None).fingerprint() != before
    (folder / "app.py").write_text("changed = True")
    assert app.fingerprint() != before
    for assignment, cause in (("ruonds=1", "Did you mean 'rounds'"), ("rate=low", "like its")):
        with pytest.raises(SettingsError, match=cause):
            App.read(folder, [assignment], None)


def test_it_needs_no_torch():
    modules = "m22_flwr.cli.check, m22_flwr.cli.report, m22_flwr.experiment.check.runner"
    code = (
        f"import sys, {modules}; print({{'torch', 'ray', 'sklearn', 'psutil'}} & {{*sys.modules}})"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"set()"
