import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from m22_flwr import LedgerEntry, Uncompressed
from m22_flwr.cli.main import main
from m22_flwr.cli.run import progress_line
from m22_flwr.experiment.runs.folder import RoundRow
from m22_flwr.experiment.runs.pace import Pace
from m22_flwr.experiment.runs.preflight import preflight
from m22_flwr.experiment.settings import Settings
from tests.experiment.helpers import ROOT, SAMPLES, TINY, fake_run

SET_TINY = [f"--set={key}={value}" for key, value in TINY.items()]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["run", "--set", "roundz=3"], 2, "Did you mean 'rounds'?"),
        (["run", "missing.toml"], 2, "cannot read missing.toml"),
        (["run", "--set", "rate=0.00001"], 1, "smallest rate"),
        (["run", "--set", "downlink=m22plus", "--set", "downlink-rate=1e-5"], 1, "smallest rate"),
        (["run", "--set", "train-images=9999"], 1, "only 1,438"),
        (["run", "--set", "dataset=folder", "--set", "data-dir=x"], 1, "train/<class>/"),
        (["run", "--resume", "x"], 1, "not a run folder"),
        (["run", "--resume", "x", "--set", "rounds=3"], 2, "give nothing else"),
        (["fits", "--tensor", "3.wieght"], 2, "Did you mean '3.weight'?"),
        (["levels", "--bits", "0"], 2, "bits must be"),
        (["report", "x"], 1, "does not exist"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(tmp_path, capsys, arguments, code, words):
    assert main(arguments) == code
    assert words in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_a_study_is_pointed_to_compare(tmp_path, capsys):
    (tmp_path / "study.toml").write_text('seeds = [0]\n[[curve]]\nname = "A"')
    assert main(["run", "study.toml"]) == 2
    assert "m22 compare" in capsys.readouterr().err


def test_a_finished_run_is_neither_overwritten_nor_resumed(tmp_path, capsys):
    fake_run(tmp_path / "run", {})
    assert main(["run", "--out", "run"]) == 1
    assert main(["run", "--resume", "run"]) == 0
    done = "50.0% on 400 B of uplink, compressed 40.0×, and 1 kB of downlink, compressed 16.0×"
    assert done in capsys.readouterr().out


def test_a_run_does_not_go_on_with_other_images(tmp_path, capsys):
    fake_run(tmp_path / "run", TINY, finished=False, facts=preflight(Settings.parse({})))
    assert main(["run", "--resume", "run"]) == 1
    assert "the data has changed" in capsys.readouterr().err


def test_progress():
    row = RoundRow(2, 0.5, 1.25, 2, 41_400, 4_140_000, None, 1, 1, 10, 828_000)
    ways = [(1, "whole"), (2, "change+whole"), (2, "change"), (2, "change")]
    ledger = [LedgerEntry(number, 0, "ok", downlink=way) for number, way in ways]
    assert progress_line(row, ledger, Settings.parse({}), Pace([99], [10])) == (
        "round  2/10  accuracy  50.0%  loss  1.250  "
        "up 41.4 kB 100.0×  down  828 kB   5.0×  (2 change, 1 change+whole)  1:20 left"
    )


def test_the_figure_commands(tmp_path, capsys):
    assert main(["levels", "--shape", "2", "--bits", "1"]) == 0
    assert "| 0  | 0.798" in capsys.readouterr().out
    assert main(["fits", *SET_TINY]) == 0
    assert main(["fits", "--redraw", "runs/figures", "--out", "again"]) == 0
    figure = (tmp_path / "runs/figures/fits.svg").read_text()
    assert "19.weight, 40% kept" in figure
    assert (tmp_path / "again/fits.svg").read_text() == figure
    assert (tmp_path / "runs/figures/levels.svg").exists()


def test_without_the_app_extra_inspect_works_and_run_names_the_extra():
    script = """
import pathlib, sys
sys.modules.update(dict.fromkeys(["torch", "ray", "matplotlib", "psutil", "PIL", "jinja2"]))
import numpy as np
from m22_flwr import Uncompressed
from m22_flwr.cli.main import main
pathlib.Path("payload").write_bytes(Uncompressed().encode({"w": np.ones(9, np.float32)}))
sys.exit(10 * main(["inspect", "payload"]) + main(["run"]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 1
    assert "uncompressed" in done.stdout.lower()
    assert "needs the app extra" in done.stderr


@pytest.mark.parametrize(("minor", "words"), [(14, "flwr[simulation]"), (15, "Python 3.15")])
def test_without_ray_a_run_is_pointed_to_the_local_engine(capsys, monkeypatch, minor, words):
    monkeypatch.setitem(sys.modules, "ray", None)
    monkeypatch.setattr(f"{preflight.__module__}.sys", SimpleNamespace(version_info=(3, minor)))
    assert main(["run"]) == 2
    error = capsys.readouterr().err
    assert words in error
    assert "--set engine=local" in error
    assert preflight(Settings.parse({"engine": "local"}))["float-values"] == 552_874


def test_as_on_windows_inspect_and_report_work_and_the_others_say_why(tmp_path):
    """With no POSIX names, no Ray, and a pipe in a legacy code page."""
    script = """
import signal, sys
del signal.SIGHUP, signal.SIGKILL
sys.modules.update(dict.fromkeys(["fcntl", "ray"]))
from m22_flwr.cli.main import main
commands = ["inspect", "p.m22"], ["report", "results-1.csv"], ["run"], ["compare", "a.toml"]
print([main(command) for command in commands])
"""
    (tmp_path / "p.m22").write_bytes(Uncompressed().encode({"w": np.ones(9, np.float32)}))
    shutil.copy(SAMPLES / "results-1.csv", tmp_path)
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, env=environment)
    assert done.stdout.endswith(b"[0, 0, 1, 1]\n"), done.stderr
    assert done.stderr.count(b"run it in WSL") == 2


@pytest.mark.parametrize(
    ("arguments", "command"),
    [
        ("", "conf/adaptive.toml"),
        ("--set rate=0.1", "conf/adaptive.toml --set rate=0.1"),
        ("conf/paper.toml", "conf/paper.toml"),
        ("--resume runs/a", "--resume runs/a"),
    ],
)
def test_make_run_brings_its_settings_unless_it_is_given_others(arguments, command):
    printed = subprocess.check_output(
        ["make", "-ns", "run", f"ARGS={arguments}"], cwd=ROOT, text=True
    )
    assert printed.rpartition("m22 run")[2].split() == command.split()
