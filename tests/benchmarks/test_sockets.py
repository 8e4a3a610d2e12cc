"""The relay, and the benchmarks that run on a real SuperLink and SuperNode."""

import json
import socket
import time
from types import SimpleNamespace

import pytest

from benchmarks import headline, large_state, overhead
from benchmarks.deployment.measure import Measurement, Span
from benchmarks.deployment.relay import Lane, Relay
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.settings.tasks import TASKS


def test_the_relay_counts_each_direction():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        Relay(server.getsockname()[1]) as relay,
        socket.create_connection(("127.0.0.1", relay.port)) as client,
        server.accept()[0] as target,
    ):
        started = time.time()
        client.sendall(bytes(40_000))
        target.sendall(bytes(100))
        assert len(target.recv(40_000, socket.MSG_WAITALL)) == 40_000
        assert len(client.recv(100, socket.MSG_WAITALL)) == 100
        assert (relay.up.bytes(), relay.down.bytes(), relay.up.bytes(end=started)) == (
            40_000,
            100,
            0,
        )


def test_a_throttled_lane_takes_the_time_that_its_bytes_need(monkeypatch):
    slept = []
    clock = SimpleNamespace(monotonic=lambda: 100 + sum(slept), sleep=slept.append, time=time.time)
    monkeypatch.setattr("benchmarks.deployment.relay.time", clock)
    lane = Lane(8e6)
    for _ in range(1_000_000 // lane.chunk_bytes):
        lane.carry(lane.chunk_bytes)
    assert sum(slept) == pytest.approx(1, rel=0.01)


def measurement(rounds, trainings=(), ledger=()):
    up, down = sum(each.up for each in rounds), sum(each.down for each in rounds)
    return Measurement(9.0, rounds, trainings, [], ledger, "", 0, up, down)


@pytest.mark.parametrize(
    ("training", "whole_round"),
    [
        (Span(1, 1030, 1010, None, None), Span(2, 1050, 2015, None, None)),
        (Span(1, 37, 19, 7, 9), Span(2, 57, 33, 7, 18)),
    ],
)
def test_the_overhead_is_the_socket_less_the_arrays_after_first_contact(training, whole_round):
    first = Span(9, 9999, 9999, None, None)
    run = measurement([first, whole_round], [first, training])
    assert overhead.per_message(run, model_bytes=1000) == {"train": 40, "evaluate": 25}


def test_the_headline_trains_with_a_base_and_counts_all_bytes(
    tiny_tasks, data_dir, tmp_path, monkeypatch, capsys
):
    monkeypatch.setitem(
        TASKS, "finetune", TASKS["finetune"] | {"learning_rate": 3e-3, "local_steps": 15}
    )
    given = {"data_dir": data_dir, "out": tmp_path, "nodes": 1, "rounds": 1}
    headline.main(methods=["adaptive-base"], task="finetune", **given)
    result = json.loads((tmp_path / "adaptive-base.json").read_text())
    [entry, _], [point] = result["ledger"], result["curve"]
    assert (entry["status"], entry["downlink"]) == ("ok", "base")
    billed = entry["payload_bytes"] + entry["downlink_bytes"]
    assert billed < point["bytes"] <= result["up"] + result["down"]
    assert min(result["accuracy"], point["accuracy"]) > 0.5
    assert "| With `base=` |" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("detail", "billed_down", "sign"),
    [("residual lost, as after a restart", 30, "residual lost"), ("", 600, "6.00 bits")],
)
def test_a_lost_memory_or_copy_fails_the_large_model(detail, billed_down, sign):
    rounds = [Span(1, 30, 600, 30, 600), Span(1, 30, 600, 30, billed_down)]
    ledger = [{"round": 2, "status": "ok", "detail": detail}]
    (found,) = large_state.losses(measurement(rounds, ledger=ledger), values=800)
    assert sign in found


def test_whole_models_going_down_are_caught_on_a_real_node(tmp_path, monkeypatch):
    monkeypatch.setattr(large_state, "METHOD", "m22plus:0.3")
    path = tmp_path / "result.json"
    with pytest.raises(RunError, match="bits per value went down"):
        large_state.main(millions=0.5, rounds=2, out=path)
    result = json.loads(path.read_text())
    steady, model_bytes = result["rounds"][1], 4 * result["values"]
    assert len(result["losses"]) == 1
    assert 0 < steady["billed_up"] < steady["up"] < model_bytes / 10
    assert 2 * model_bytes < steady["down"] < 2.1 * model_bytes
