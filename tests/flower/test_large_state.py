"""A node's large state lies in files, and a disk that fails costs only bytes."""

import errno
import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

from tests.flower.federation import LOW_RATE, Federation, Node, assert_same
from tests.flower.test_downlink import CODEC, START, nudge


def trained(folder, api="message", before_round=None, run=1):
    federation = Federation(api, [Node(nudge, config={"M22_State_Dir": str(folder)})])
    federation.contexts[1].run_id = run
    federation.before_round = before_round or federation.before_round
    strategy = federation.wrap(codec=LOW_RATE, downlink=CODEC)
    model = federation.train(strategy, rounds=3, model=START)
    assert {entry.status for entry in strategy.ledger} == {"ok"}
    return (
        model,
        [(entry.downlink, entry.detail) for entry in strategy.ledger],
        federation.contexts[1],
    )


def test_files_serve_as_the_context_does_and_are_private(api, tmp_path, request):
    expected, story, _ = trained(tmp_path / "state", api)
    assert not (tmp_path / "state").exists()
    request.getfixturevalue("state_in_files")
    model, same_story, context = trained(tmp_path / "state", api)
    assert_same(model, expected)
    assert story == same_story == [("whole", ""), ("change", ""), ("change", "")]
    assert "m22.memory" not in context.state
    assert "data" not in context.state["m22.copy"]
    files = list((tmp_path / "state").iterdir())
    assert len(files) == 3  # The memory, the copy and its label.
    assert {path.stat().st_mode & 0o077 for path in [*files, tmp_path / "state"]} == {0}


def overwrite(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 16
    path.write_bytes(data)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-999]),
        *(lambda path, at=at: overwrite(path, at) for at in (9, 20, 9000)),
    ],
)
def test_a_damaged_file_counts_as_none(state_in_files, tmp_path, spoil):
    def spoil_tensors(number):
        if number == 2:
            for path in set(tmp_path.glob("1-*")) - set(tmp_path.glob("*-label*")):
                spoil(path)

    _, story, _ = trained(tmp_path, before_round=spoil_tensors)
    assert story[1:] == [("change+whole", "residual lost, as after a restart"), ("change", "")]


def test_a_folder_that_cannot_be_written_costs_bytes_and_not_the_run(
    state_in_files, tmp_path, warnings
):
    (tmp_path / "file").touch()
    _, story, _ = trained(tmp_path / "file" / "state")
    assert [kind for kind, _ in story] == ["whole"] * 3
    assert "m22-state-dir" in warnings[0]


def test_a_full_disk_leaves_no_part_of_a_file(state_in_files, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    _, story, _ = trained(
        tmp_path,
        before_round=lambda n: n == 2 and monkeypatch.setattr("m22_flwr.store.files.write", full),
    )
    assert [kind for kind, _ in story] == ["whole", "change", "whole"]
    assert not list(tmp_path.iterdir())


def test_runs_keep_apart_and_an_old_runs_files_are_removed(state_in_files, tmp_path):
    (tmp_path / "notes.txt").touch()
    for run in (1, 2):
        trained(tmp_path, run=run)
    assert len(list(tmp_path.iterdir())) == 7
    for path in [*tmp_path.glob("1-*"), tmp_path / "notes.txt"]:
        os.utime(path, (time.time() - 24 * 3600 - 1,) * 2)
    trained(tmp_path, run=3)
    assert sorted(path.name[0] for path in tmp_path.iterdir()) == list("222333n")


def test_a_user_with_no_home_gets_no_folder_named_tilde(state_in_files, tmp_path, monkeypatch):
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setattr("os.path.expanduser", str)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    federation = Federation("message", [Node(nudge)])
    federation.train(federation.wrap(), model=START)
    (copy,) = tmp_path.rglob("*-copy.m22state")
    assert "~" not in copy.parts


@pytest.mark.parametrize(("free", "way"), [(2**30, "change"), (10_000, "whole")])
def test_by_default_a_node_leaves_half_of_the_disk_free(
    state_in_files, tmp_path, monkeypatch, free, way
):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=free))
    assert trained(tmp_path)[1][-1][0] == way


#: A server whose nodes keep their state in files, and whose replies wait on disk.
SERVER = """
import os, signal, sys
from pathlib import Path

import pytest
from flwr.serverapp.strategy import FedMedian
from tests.flower.drivers import StartDriver
from tests.flower.fleet import Fleet, Member
from tests.process import identify_as_server

class Median(FedMedian):
    def aggregate_train(self, server_round, replies):
        print(len(list(Path(os.environ["XDG_CACHE_HOME"]).rglob("*-copy.m22state"))), flush=True)
        if sys.argv[1] == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        return super().aggregate_train(server_round, replies)

patch = pytest.MonkeyPatch()
identify_as_server(patch)
patch.setattr("m22_flwr.flower.node.state.MOST_CONTEXT_BYTES", 1000)
patch.setattr("m22_flwr.exchange.server.replies.restored.MOST_HELD_BYTES", 0)
StartDriver(Fleet([Member(), Member()]), kind=Median).run(1)
"""


@pytest.mark.parametrize("end", ["finished", "killed"])
def test_a_server_leaves_no_files_however_it_ends(end, tmp_path, monkeypatch, request):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    command = [sys.executable, "-c", SERVER, end]
    server = subprocess.run(
        command, stdout=subprocess.PIPE, cwd=request.config.rootpath, check=False
    )
    assert (server.stdout.split(), server.returncode) == (
        [b"2"],
        -signal.SIGKILL * (end == "killed"),
    )
    assert list((tmp_path / "tmp").iterdir()) == []
    if end == "finished":  # Otherwise a later run removes the files of a simulation's nodes.
        assert [path for path in (tmp_path / "cache").rglob("*") if path.is_file()] == []
