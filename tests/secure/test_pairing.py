"""Each wrong pairing of mods, workflow and strategy names its fix."""

import pytest
from flwr.client.mod import secaggplus_mod
from flwr.common import FitIns, ndarrays_to_parameters
from flwr.server.workflow import SecAggPlusWorkflow

from m22_flwr import (
    Adaptive,
    M22Plus,
    M22SecAggWorkflow,
    M22Strategy,
    SettingsError,
    m22_mod,
    m22_secagg_mod,
)
from tests.secure.federation import RECORD, Federation, initial_model, noise, secure_workflow

WRONG_MODS = {
    "flowers": [secaggplus_mod],
    "m22": [m22_mod],
    "m22-outside": [m22_mod, secaggplus_mod],
    "m22-inside": [secaggplus_mod, m22_mod],
    "both-of-m22": [m22_mod, m22_secagg_mod],
    "none": [],
}


def sends_no_arrays(federation):
    replies = [reply for _, reply in federation.crossed if not reply.has_error()]
    records = [record for reply in replies for record in reply.content.array_records.values()]
    return not any(array.data for record in records for array in record.values())


def test_the_mod_serves_a_plain_server():
    federation = Federation()
    federation.train(strategy=federation.fedavg(), workflow=secure_workflow())
    assert noise(federation.moved(1), federation.mean_update(1)) < 1e-6
    assert sends_no_arrays(federation)


@pytest.mark.parametrize("mods", WRONG_MODS.values(), ids=WRONG_MODS)
def test_a_wrong_mod_is_refused_before_any_model_is_sent(mods):
    federation = Federation(mods=mods)
    with pytest.raises(SettingsError, match=r"needs m22_secagg_mod .* in place of secaggplus_mod"):
        federation.train()
    assert len(federation.crossed) == 3


@pytest.mark.parametrize("mod", [secaggplus_mod, m22_secagg_mod])
@pytest.mark.parametrize("downlink", [None, Adaptive()])
def test_flowers_workflow_alone_is_refused_and_asks_no_node_again(mod, downlink):
    federation = Federation(mods=[mod])
    with pytest.raises(SettingsError, match=r"fit_workflow=M22SecAggWorkflow\("):
        federation.train(strategy=federation.wrap(downlink=downlink), workflow=secure_workflow())
    assert len(federation.trainings) == 3
    assert sends_no_arrays(federation)


@pytest.mark.parametrize("mods", ["flowers", "m22-outside", "m22-inside"])
def test_where_flowers_workflow_halts_the_log_names_the_fix(mods, log):
    federation = Federation(mods=WRONG_MODS[mods], model=initial_model(rows=40))
    federation.train(2, workflow=secure_workflow())
    assert any("round 1 was never aggregated" in x and "M22SecAggWorkflow(" in x for x in log)
    assert federation.trainings == []


def test_an_unwrapped_strategy_is_refused():
    federation = Federation()
    with pytest.raises(SettingsError, match=r"Write strategy=M22Strategy\("):
        federation.train(strategy=federation.fedavg())


@pytest.mark.parametrize("codec", [M22Plus(rate=1), Adaptive(max_rate=1)])
def test_a_codec_or_a_cap_is_refused(codec):
    federation = Federation()
    with pytest.raises(SettingsError, match=r"codec=Adaptive\(\), with no max_rate"):
        federation.train(strategy=federation.wrap(codec=codec))


def test_a_model_for_each_node_is_refused():
    federation = Federation()
    strategy = federation.fedavg()
    strategy.configure_fit = lambda number, parameters, manager: [
        (proxy, FitIns(ndarrays_to_parameters([t + at for t in initial_model()]), {}))
        for at, proxy in enumerate(manager.all().values())
    ]
    with pytest.raises(SettingsError, match="must send all nodes the same"):
        federation.train(strategy=federation.wrap(strategy))


def test_only_a_secure_workflow_can_be_wrapped():
    with pytest.raises(SettingsError, match="wraps an instance of SecAggPlusWorkflow"):
        M22SecAggWorkflow(SecAggPlusWorkflow)


def test_the_default_strategy_needs_no_setting():
    federation = Federation()
    federation.train(strategy=M22Strategy(federation.fedavg()))
    assert {(e.codec, e.downlink) for e in federation.strategy.ledger} == {("masked", "whole")}


def test_a_node_with_another_protocol_is_named_before_any_model_is_sent():
    def link(message, reply):
        reply.content[RECORD]["m22-secure"] += message.metadata.dst_node_id == 2
        return reply

    federation = Federation()
    federation.link = link
    with pytest.raises(SettingsError, match=r"Node 2 .* version \d+ .* version \d+\. Install"):
        federation.train()
    assert len(federation.crossed) == 3
