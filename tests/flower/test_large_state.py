"""A node's large state lies in files, and a disk that fails costs only bytes."""

import errno
import os
import time

import pytest

from m22_flwr.flower.node import state
from m22_flwr.store.files import STALE_SECONDS
from tests.flower.federation import Federation, Node, assert_same
from tests.flower.test_downlink import CODEC, START, nudge


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(state, "MOST_CONTEXT_BYTES", 1000)


def trained(folder, api="message", before_round=None, run=1):
    federation = Federation(api, [Node(nudge, config={"M22_State_Dir": str(folder)})])
    federation.contexts[1].run_id = run
    federation.before_round = before_round or federation.before_round
    strategy = federation.wrap(downlink=CODEC)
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
    request.getfixturevalue("large")
    model, same_story, context = trained(tmp_path / "state", api)
    assert_same(model, expected)
    assert story == same_story == [("whole", ""), ("change", ""), ("change", "")]
    assert state.RESIDUAL_KEY not in context.state
    assert "data" not in context.state[state.COPY_KEY]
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
def test_a_damaged_file_counts_as_none(large, tmp_path, spoil):
    def spoil_tensors(number):
        if number == 2:
            for path in set(tmp_path.glob("1-*")) - set(tmp_path.glob("*-label*")):
                spoil(path)

    _, story, _ = trained(tmp_path, before_round=spoil_tensors)
    assert story[1:] == [("change+whole", "memory lost, as after a restart"), ("change", "")]


def test_a_folder_that_cannot_be_written_costs_bytes_and_not_the_run(large, tmp_path, warnings):
    (tmp_path / "file").touch()
    _, story, _ = trained(tmp_path / "file" / "state")
    assert [kind for kind, _ in story] == ["whole"] * 3
    assert "m22-state-dir" in warnings[0]


def test_a_full_disk_leaves_no_part_of_a_file(large, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    _, story, _ = trained(
        tmp_path,
        before_round=lambda n: n == 2 and monkeypatch.setattr("m22_flwr.store.files.write", full),
    )
    assert [kind for kind, _ in story] == ["whole", "change", "whole"]
    assert not list(tmp_path.iterdir())


def test_runs_keep_apart_and_an_old_runs_files_are_removed(large, tmp_path):
    (tmp_path / "notes.txt").touch()
    for run in (1, 2):
        trained(tmp_path, run=run)
    assert len(list(tmp_path.iterdir())) == 7
    for path in [*tmp_path.glob("1-*"), tmp_path / "notes.txt"]:
        os.utime(path, (time.time() - STALE_SECONDS - 1,) * 2)
    trained(tmp_path, run=3)
    assert sorted(path.name[0] for path in tmp_path.iterdir()) == list("222333n")
