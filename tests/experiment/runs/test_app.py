"""The ServerApp and the ClientApp together, in this process."""

import io
import json
import zipfile
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from flwr.cli.build import build_fab_from_files
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.superlink.linkstate.utils import create_message_error_unavailable_ins_message

from m22_flwr import M22, M22Plus
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.runs import preflight, recorder
from m22_flwr.experiment.runs.federation import SeededFedAvg
from m22_flwr.experiment.runs.folder import RunFolder
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.settings.sources import read_toml
from m22_flwr.experiment.tasks.training import Trainer
from m22_flwr.reply.stored.description import describe
from tests.experiment.helpers import ROOT, TINY, ShuffledGrid, run_config_defaults, run_in_process

PAPER = TINY | {"codec": "m22", "keep": 0.6}


def model(folder):
    return {name: tensor.numpy() for name, tensor in torch.load(folder.model_file).items()}


def assert_same_run(first, second):
    np.testing.assert_equal(model(first), model(second))
    assert first.ledger() == second.ledger()


def test_a_seed_fixes_the_run_whatever_the_node_ids_and_the_order_of_replies(tmp_path):
    given = PAPER | {"clients": 6, "fraction": 0.5, "memory": 0.5}
    first, second = (run_in_process(tmp_path / str(n), given, chance=n) for n in (1, 2))
    assert_same_run(first, second)
    sampled = [{entry.node for entry in first.ledger() if entry.round == n} for n in (1, 2)]
    assert len(sampled[0]) == len(sampled[1]) == 3
    assert sampled[0] != sampled[1]


def test_the_server_steps_by_its_rate_but_averages_running_statistics(tmp_path):
    given = TINY | {"codec": "uncompressed", "rounds": 1, "server-learning-rate": 3}
    folder, settings = run_in_process(tmp_path / "run", given), Settings.parse(given)
    start, end = Trainer(settings).workload.initial(), model(folder)
    replies = [Trainer(settings).train(start, client=n, server_round=1).state for n in (0, 1)]
    squares = 0
    for name in start:
        step = (replies[0][name] + replies[1][name]) / 2 - start[name]
        if name.endswith(("weight", "bias")):
            step *= 3
            squares += np.square(step, dtype=np.float64).sum()
        np.testing.assert_allclose(end[name], start[name] + step, atol=1e-6)
        assert end[name].dtype == start[name].dtype
    assert folder.rounds()[0].step_norm == pytest.approx(np.sqrt(squares), rel=1e-4)


def test_the_tables_count_the_payloads_that_arrived(tmp_path):
    folder = run_in_process(tmp_path / "run", TINY | {"save-payloads": True})
    for entry in folder.ledger():
        payload = (folder.path / f"payloads/round-{entry.round}-node-{entry.node}.m22").read_bytes()
        assert entry.payload_bytes == len(payload) <= 0.3 * 552_874 / 8
        assert entry.header_bytes == describe(payload).header_bytes
    for row in folder.rounds():
        files = folder.path.glob(f"payloads/round-{row.round}-*")
        assert row.uplink_bytes == sum(file.stat().st_size for file in files) > 0
    assert folder.plot_file.read_bytes().startswith(b"\x89PNG")
    assert not folder.checkpoint_file.exists()


def test_the_payload_of_a_second_try_is_saved(tmp_path, monkeypatch):
    deliver = ShuffledGrid.send_and_receive

    def forget_copies(grid, messages, *, timeout=None):
        for message in messages:
            grid.contexts[message.metadata.dst_node_id].state.clear()
        return deliver(grid, messages)

    monkeypatch.setattr(ShuffledGrid, "send_and_receive", forget_copies)
    given = PAPER | {"downlink": "m22plus", "downlink-rate": 1, "save-payloads": True}
    folder = run_in_process(tmp_path / "run", given)
    assert [entry.downlink for entry in folder.ledger()] == 2 * ["whole"] + 2 * ["change+whole"]
    for entry in folder.ledger():
        path = folder.path / f"payloads/round-{entry.round}-node-{entry.node}.m22"
        assert path.stat().st_size == entry.payload_bytes


def test_the_schedule_and_the_memory_reach_the_clients(tmp_path):
    variants = [
        {},
        {"m-schedule": "2,6"},
        {"memory": 1},
        {"memory": 1, "memory-placement": "model"},
    ]
    runs = [run_in_process(tmp_path / str(n), PAPER | v).rounds() for n, v in enumerate(variants)]
    assert len({rounds[0].step_norm for rounds in runs}) == 1
    assert len({rounds[1].step_norm for rounds in runs}) == len(variants)


def test_a_lost_client_ends_the_run_and_resuming_gives_the_unbroken_run(tmp_path):
    with pytest.raises(RunError, match="1 of 2 clients sent no usable update in round 2"):
        run_in_process(tmp_path / "run", PAPER, broken=[(2, 1)])
    folder = RunFolder(tmp_path / "run")
    assert "out of order" in folder.error_file.read_text()
    with pytest.raises(RunError, match="already holds a run"):
        run_in_process(folder.path, PAPER)
    with pytest.raises(RunError, match="other settings"):
        run_in_process(folder.path, PAPER | {"resume": True, "seed": 1})
    run_in_process(folder.path, PAPER | {"resume": True}, chance=5)
    assert_same_run(folder, run_in_process(tmp_path / "unbroken", PAPER))
    assert not folder.error_file.exists()


def test_a_federation_of_another_size_is_refused_instead_of_awaited(tmp_path):
    with pytest.raises(RunError, match="num-supernodes=3"):
        run_in_process(tmp_path / "run", PAPER | {"clients": 3}, nodes=2)


def test_the_bundle_of_a_bare_flwr_run_holds_the_app_and_no_results():
    sources = [ROOT / "pyproject.toml", *ROOT.glob("*_app/*.py"), *ROOT.glob("m22_flwr/*.py")]
    files = {path.relative_to(ROOT).as_posix(): path for path in sources}
    bundle, _ = build_fab_from_files(files | {"my-runs/a/run.json": b"{}"})
    names = set(zipfile.ZipFile(io.BytesIO(bundle)).namelist())
    assert names == {*files, ".info/CONTENT"}


def test_a_run_stored_without_a_gain_resumes_without_one(tmp_path):
    with pytest.raises(RunError):
        run_in_process(tmp_path / "run", TINY | {"memory-gain": 0}, broken=[(2, 0)])
    folder = RunFolder(tmp_path / "run")
    manifest = folder.manifest()
    del manifest["settings"]["memory-gain"]
    folder.manifest_file.write_text(json.dumps(manifest))
    with pytest.raises(RunError, match="other settings"):
        run_in_process(folder.path, TINY | {"resume": True, "memory-gain": 0.6})
    assert run_in_process(folder.path, TINY | {"resume": True}).finished


def test_instructions_go_out_in_the_order_of_the_clients():
    proxies = {n: SimpleNamespace(properties={"partition-id": n}) for n in (2, 0, 1)}
    strategy = SeededFedAvg(Settings.parse({"clients": 3}), {})
    parameters = strategy.initialize_parameters(None)
    orders = strategy.configure_fit(1, parameters, SimpleNamespace(all=lambda: proxies))
    assert [proxy.properties["partition-id"] for proxy, _ in orders] == [0, 1, 2]


@pytest.mark.parametrize(
    ("given", "codec"),
    [
        ({}, M22(m=2, family="gennorm", bits=1, keep=0.6)),
        ({"bits": 3, "m": 9}, M22(m=9, bits=3, keep=0.6)),
        ({"rate": 0.1}, M22Plus(rate=0.1)),
        ({"memory-gain": 0.3}, M22Plus(rate=0.3)),
        ({"codec": "m22", "rate": 0.5}, M22(rate=0.5)),
    ],
)
def test_a_bare_flwr_run_has_the_papers_codec(given, codec):
    assert Settings.from_run_config(run_config_defaults() | given).codec == codec


def test_a_bare_run_that_began_with_the_librarys_default_resumes_with_it(tmp_path):
    with pytest.raises(RunError):
        run_in_process(tmp_path / "run", TINY, broken=[(2, 0)])
    folder = run_in_process(tmp_path / "run", TINY | {"codec": "auto", "resume": True})
    assert [entry.codec for entry in folder.ledger()] == ["m22plus"] * 4


@pytest.mark.parametrize(
    "given", [{"codec": "auto"}, {"codec": "adaptive", "downlink": "adaptive"}]
)
def test_the_ledger_has_the_bytes_of_each_parameters(tmp_path, monkeypatch, given):
    """They are counted in Flower's own proxy, which is below the library."""
    up, down, flowers_fit = Counter(), Counter(), GridClientProxy.fit

    def fit(proxy, ins, timeout, group_id):
        key = group_id, proxy.properties["partition-id"]
        down[key] += sum(map(len, ins.parameters.tensors))
        result = flowers_fit(proxy, ins, timeout, group_id)
        up[key] += sum(map(len, result.parameters.tensors))
        return result

    monkeypatch.setattr(GridClientProxy, "fit", fit)
    ledger = run_in_process(tmp_path / "run", TINY | given).ledger()
    assert len(ledger) == 4
    assert {(entry.round, entry.node): entry.payload_bytes for entry in ledger} == up
    assert {(entry.round, entry.node): entry.downlink_bytes for entry in ledger} == down
    assert sum(up.values()) < 4 * 4 * 552_874 / 10


def test_an_expired_message_is_put_down_to_its_client(tmp_path, monkeypatch):
    def expired(_grid, message):
        return create_message_error_unavailable_ins_message(message.metadata.message_id, 1)

    monkeypatch.setattr(ShuffledGrid, "failure", expired)
    with pytest.raises(RunError, match=r"(?s)1 of 3 clients .* round 1\s+node 2: .*expired"):
        run_in_process(tmp_path / "run", PAPER | {"clients": 3}, broken=[(1, 2)])


def test_the_folder_records_what_the_clients_train_on_not_what_the_server_has(
    tmp_path, monkeypatch, caplog
):
    """As in a bare `flwr run` on a machine with a GPU, which Ray hides from the clients."""
    monkeypatch.setattr(preflight, "hardware_facts", lambda _: {"device": "cuda"})
    monkeypatch.setattr(recorder, "choose_device", lambda _: torch.device("cuda"))
    folder = run_in_process(tmp_path / "run", PAPER | {"rounds": 1, "device": "cpu"})
    assert folder.manifest()["hardware"]["device"] == "cpu"
    assert "client-resources-num-gpus" in caplog.text


def test_a_whole_downlink_is_counted_and_a_compressed_one_is_smaller(tmp_path):
    whole = run_in_process(tmp_path / "whole", PAPER)
    lossy = run_in_process(tmp_path / "lossy", PAPER | {"downlink": "m22plus", "downlink-rate": 1})
    for row in whole.rounds():
        assert row.downlink_bytes == pytest.approx(row.uncompressed_bytes, rel=0.01)
    last = [entry.downlink_bytes for entry in lossy.ledger() if entry.round == 2]
    assert 0 < max(last) <= 1.01 * 552_874 / 8
    assert lossy.rounds()[1].downlink_bytes == sum(last)


def test_a_seed_fixes_an_adaptive_run_and_it_can_be_resumed(tmp_path):
    given = TINY | read_toml(ROOT / "conf/adaptive.toml") | {"rounds": 3, "save-payloads": True}
    first, second = (run_in_process(tmp_path / str(n), given, chance=n) for n in (1, 2))
    assert_same_run(first, second)
    last = first.rounds()[-1]
    assert last.uplink_bytes + last.downlink_bytes < last.uncompressed_bytes / 2
    with pytest.raises(RunError, match="round 3"):
        run_in_process(tmp_path / "broken", given, broken=[(3, 0)])
    assert run_in_process(tmp_path / "broken", given | {"resume": True}).finished
