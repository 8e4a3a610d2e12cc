"""Each shell block of the docs runs, up to where it would train, download or install.

bash expands each block. Its commands then go to the real programs, which check their arguments,
settings and files. Other tests run the same programs to the end, at a small size. The blocks of
docs/deployment.md run in full, in tests/deployment.
"""

import argparse
import os
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer
from flwr.cli.app import app as flwr_app
from flwr.common.config import parse_config_args

from m22_flwr.cli.main import main
from tests.cli.test_estimate import write_ledger
from tests.docs.blocks import PAGES, ROOT, name_of, written_in

WITH_COMMANDS = [p for p in PAGES if written_in("sh", p) and p.name != "deployment.md"]
SMALL = "--set dataset=digits --set data-dir=auto --set train-images=200 --set test-images=50"

pytestmark = pytest.mark.skipif(
    not (shutil.which("bash") and shutil.which("make")), reason="needs bash and make"
)


class StartedError(Exception):
    """All checks have passed, and the long work would begin."""


def start(*_, **__):
    raise StartedError


def expanded(script):
    """The words of each command, as bash would pass them."""
    stand_ins = [f"{name}() {{ printf '%s\\0' {name} \"$@\" ';' >&3; }}" for name in PROGRAMS]
    prelude = "\n".join(["exec 3>&1", ".() { :; }", "tee() { :; }", *stand_ins])
    output = subprocess.check_output(["bash", "-ec", f"{prelude}\n{script}"], text=True)
    return [command.split("\0") for command in output.split("\0;\0")[:-1]]


def make(arguments, patch):
    # `make test ARGS=...` would hand its own settings down.
    for name in ("MAKEFLAGS", "ARGS"):
        patch.delenv(name, raising=False)
    recipe = subprocess.check_output(["make", "--dry-run", "-C", ROOT, *arguments], text=True)
    [last] = re.findall(r"^\S+/bin/((?:m22|pytest).*)", recipe, re.M)
    if last.startswith("m22"):
        m22(expanded(last)[0][1:], patch)


def m22(arguments, patch):
    if arguments[0] in ("levels", "estimate"):
        if arguments[1].startswith("runs/"):
            Path(arguments[1]).mkdir(parents=True, exist_ok=True)
            write_ledger(Path(arguments[1], "ledger.csv"))
        assert main(arguments) == 0
    elif arguments[0] == "check":
        patch.setattr("m22_flwr.experiment.check.runs.AppRunner.start", start)
        with pytest.raises(StartedError):
            main(["check", str(ROOT / arguments[1]), *arguments[2:]])
    elif arguments[0] == "report":
        assert Path(arguments[1]).name in [path.stem for path in ROOT.glob("conf/*.toml")]
        assert main(["report", str(ROOT / "results" / "three-seeds.csv"), "--out", "report"]) == 0
    else:
        patch.setattr("m22_flwr.cli.run._follow", start)
        patch.setattr("m22_flwr.experiment.study.scheduler.Scheduler.run", start)
        patch.setattr("m22_flwr.experiment.figures.update.weight_update", start)
        with pytest.raises(StartedError):
            main(arguments if "--resume" in arguments else [*arguments, *SMALL.split()])


def python(arguments, patch):
    parse = argparse.ArgumentParser.parse_args
    patch.setattr(argparse.ArgumentParser, "parse_args", lambda *given: start(parse(*given)))
    flag, module, *rest = arguments
    assert flag == "-m"
    patch.setattr(sys, "argv", [module, *rest])
    for loaded in (module, f"{module}.__main__"):
        patch.delitem(sys.modules, loaded, raising=False)
    with pytest.raises(StartedError):
        runpy.run_module(module, run_name="__main__")


def pip(arguments, patch):
    offline = "--dry-run", "--no-index", "--no-build-isolation", "--disable-pip-version-check"
    arguments = [str(ROOT) if word == "./m22-flwr" else word for word in arguments]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PIP_")}
    command = [sys.executable, "-m", "pip", *arguments, *offline]
    subprocess.run(command, cwd=ROOT, env=environment, check=True)


def flwr(arguments, patch):
    command = typer.main.get_command(flwr_app).commands[arguments[0]]
    given = command.make_context(arguments[0], arguments[1:]).params
    project = tomllib.loads((ROOT / given["app"] / "pyproject.toml").read_text(encoding="utf-8"))
    changes = parse_config_args(list(given["run_config_overrides"] or ()))
    assert changes.keys() <= project["tool"]["flwr"]["app"]["config"].keys()


PROGRAMS = {program.__name__: program for program in (make, m22, python, pip, flwr)}


@pytest.mark.parametrize("page", WITH_COMMANDS, ids=name_of)
def test_each_command_starts(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "conf", "conf")
    for block in written_in("sh", page):
        commands = expanded(block)
        assert commands, block
        for program, *arguments in commands:
            with monkeypatch.context() as patch:
                PROGRAMS[program](arguments, patch)


@pytest.mark.parametrize(
    "command",
    [
        "make rnu",
        "m22 run --set rnods=1",
        "m22 compare conf/none.toml",
        "python -m benchmarks.headline --fast",
        "flwr run . -c speed=1",
    ],
)
def test_a_wrong_command_is_caught(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [(program, *arguments)] = expanded(command)
    failures = AssertionError, SystemExit, subprocess.CalledProcessError, pytest.fail.Exception
    with pytest.raises(failures):
        PROGRAMS[program](arguments, monkeypatch)
