"""The `m22` command in processes of its own: with a real SuperLink and Ray, and without."""

import contextlib
import ipaddress
import os
import re
import signal
import subprocess
import sys

import psutil
import pytest

from m22_flwr import M22
from m22_flwr.cli.main import main
from m22_flwr.experiment.launch import private_home, supervisor
from m22_flwr.experiment.runs.folder import RunFolder
from tests.experiment.helpers import ROOT, SAMPLES, TINY, run_in_process, wait_until


@pytest.fixture
def m22(tmp_path):
    """Starts the command in an empty folder, with an empty home."""
    (tmp_path / "home").mkdir()
    environment = {k: v for k, v in os.environ.items() if not k.startswith("XDG_")}
    environment |= {"HOME": str(tmp_path / "home"), "MPLCONFIGDIR": str(tmp_path / "matplotlib")}
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "m22_flwr.cli", *arguments]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(subprocess.Popen(command, cwd=tmp_path, env=environment, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def addresses(processes):
    found = set()
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            for connection in process.net_connections():
                found |= {end.ip for end in (connection.laddr, connection.raddr) if end}
    return {ipaddress.ip_address(ip.removeprefix("::ffff:")) for ip in found}


@pytest.mark.parametrize("engine", ["ray", "local"])
def test_a_run_is_killed_outright_and_resumed(tmp_path, m22, capsys, engine):
    """Ray's workers must import the user's codec themselves. The local engine ends both runs."""
    given = TINY | {"rounds": 8, "clients": 3, "save-payloads": True, "engine": engine}
    given |= {"codec-file": str(SAMPLES / "sign_codec.py"), "codec": "sample-sign"}
    first = m22("run", *(f"--set={key}={value}" for key, value in given.items()), "--out", "a run")
    folder = RunFolder(tmp_path / "a run")
    wait_until(lambda: folder.checkpoint_file.exists() or first.poll() is not None)
    assert first.poll() is None, first.stdout.read()
    family = psutil.Process(first.pid).children(recursive=True)
    assert any(process.name() == "raylet" for process in family) == (engine == "ray")
    expected = {True} if engine == "ray" else set()
    assert {address.is_loopback for address in addresses(family)} == expected
    first.send_signal(signal.SIGKILL)
    wait_until(lambda: not any(is_alive(process) for process in family), seconds=60)
    before = folder.rounds()[: folder.checkpoint()[0]]
    assert 1 <= len(before) < 8

    second = m22("run", "--resume", "a run", "--set", "engine=local")
    output, _ = second.communicate(timeout=900)
    assert second.returncode == 0, output
    assert "round 8/8  accuracy" in output
    assert "round 1/8" not in output
    assert folder.rounds()[: len(before)] == before
    assert [(e.round, e.node, e.status) for e in folder.ledger()] == [
        (number, node, "ok") for number in range(1, 9) for node in range(3)
    ]
    assert list((tmp_path / "home").iterdir()) == []
    assert main(["inspect", str(folder.path / "payloads" / "round-8-node-2.m22")]) == 0
    assert f"{folder.ledger()[-1].payload_bytes:,}" in capsys.readouterr().out
    unbroken = run_in_process(tmp_path / "unbroken", given)
    assert folder.model_file.read_bytes() == unbroken.model_file.read_bytes()


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_study_with_a_users_codec_and_a_run_that_diverges(tmp_path, m22, capsys):
    (tmp_path / "mine.toml").write_text(f"""
        engine = "local"

        [[curve]]
        name = "Diverges"
        learning-rate = 1e6
        local-epochs = 5

        [[curve]]
        name = "Sign"
        codec-file = '{SAMPLES / "sign_codec.py"}'
        codec = "sample-sign"
    """)
    compare = m22(
        "compare", "mine.toml", *(f"--set={k}={v}" for k, v in (TINY | {"cores": 2}).items())
    )
    output, _ = compare.communicate(timeout=900)
    assert compare.returncode == 1, output
    assert re.search("Diverges, seed 0: FAILED: . of 2 clients sent no usable update", output)
    assert "Sign, seed 0: finished" in output
    ledger = RunFolder(tmp_path / "runs/mine/sign-seed-0").ledger()
    assert [entry.codec for entry in ledger] == ["sample-sign"] * 4

    assert main(["report", str(tmp_path / "runs/mine")]) == 0
    assert "Diverges, seed 0: failed" in capsys.readouterr().out
    assert (tmp_path / "runs/mine/report/report.html").exists()


def test_a_bare_flwr_run_trains_with_the_papers_codec_on_two_ray_clients(tmp_path):
    """The supervisor only gives `flwr run` a SuperLink of its own, and cleans up after it."""
    home = private_home.make_home()
    shorter = f"rounds=2 train-images=128 test-images=8 out='{tmp_path / 'run'}'"
    command = [sys.executable, "-P", supervisor.__file__, str(home), str(ROOT), "-c", shorter]
    command += ["--federation-config", "client-resources-num-cpus=1"]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    environment = private_home.environment(home, threads=1)
    with subprocess.Popen(command, cwd=tmp_path, env=environment, text=True, **options) as flower:
        output = flower.stdout.read()
    folder = RunFolder(tmp_path / "run")
    assert folder.finished, output
    assert folder.settings().codec == M22(m=2, bits=1, keep=0.6)
    assert [(e.round, e.node, e.status, e.codec) for e in folder.ledger()] == [
        (number, node, "ok", "m22") for number in (1, 2) for node in (0, 1)
    ]
