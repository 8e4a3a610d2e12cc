"""What leaves a node, whatever its update is and whatever the server asks."""

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, Message, RecordDict
from flwr.client.mod import fixedclipping_mod
from flwr.server.strategy import DifferentialPrivacyClientSideFixedClipping
from scipy.stats import chisquare

from m22_flwr import SettingsError, m22_secagg_mod
from m22_flwr.exchange.secure.instructions import read_plan
from m22_flwr.exchange.secure.packing import unpack
from m22_flwr.exchange.secure.words import Words
from tests.secure.federation import COLLECT, RECORD, Federation, initial_model, noise, step

MODEL = dict(zip("01", initial_model(), strict=True))
# Flower draws its masks from the system, so no seed holds. Uniform bytes fail once in 10^9.
LEAST_P = 1e-9


def first_vector(federation):
    """Node 1's first masked reply, and the plan that it followed."""
    for message, reply in federation.crossed:
        if not reply.has_error() and "masked_params" in reply.content.get(RECORD, {}):
            return reply, read_plan(message.content[RECORD]["m22-plan"], MODEL)
    raise AssertionError("no masked reply")


def test_what_leaves_a_node_is_uniform_and_alike_for_very_different_updates():
    def spike(model, node, number):
        model[0][3, 5] += 0.1
        return model

    outlines = []
    for train in (lambda model, *_: model, spike, lambda model, *_: [t + np.nan for t in model]):
        federation = Federation(train)
        federation.train()
        reply, plan = first_vector(federation)
        count, vector = reply.content[RECORD].pop("masked_params")
        assert chisquare(np.bincount(np.frombuffer(vector, np.uint8))).pvalue > LEAST_P
        coarse = unpack(vector, Words(plan, MODEL).sections)[-MODEL["0"].size :]
        for shift in (0, plan.bits - 8):
            assert chisquare(np.bincount(coarse >> shift & 255)).pvalue > LEAST_P
        outlines.append((len(count), len(vector), {k: dict(r) for k, r in reply.content.items()}))
    assert outlines[0] == outlines[1] == outlines[2]
    assert outlines[0][2] == {
        RECORD: {},
        "fitres.parameters": {},
        "fitres.num_examples": {"num_examples": 10},
        "fitres.metrics": {"loss": 1.0, "m22-copy": 1},
        "fitres.status": {"code": 0, "message": "Success"},
    }


def test_without_a_secure_workflow_the_node_never_trains():
    federation = Federation()
    federation.train(2, workflow=None)
    assert federation.trainings == []
    for entry in federation.strategy.ledger:
        assert (entry.status, entry.downlink) == ("failed", "whole")
        assert "fit_workflow=M22SecAggWorkflow(" in entry.detail


def ask(context, kind, records=()):
    """The mod's reply, for an app that hands out its model on any request."""

    def app(message, context):
        return Message(RecordDict({"arrays": ArrayRecord(initial_model())}), reply_to=message)

    return m22_secagg_mod(Message(RecordDict(dict(records)), 1, kind), context, app)


@pytest.mark.parametrize("kind", ["train", "train.finetune", "evaluate", "query", "query.weights"])
@pytest.mark.parametrize("key", ["m22-settings", "m22-reply", "other"])
def test_no_request_gets_arrays_without_masks(kind, key):
    records = {"arrays": ArrayRecord(initial_model()), "config": ConfigRecord({key: "{}"})}
    if kind != "train":
        records[RECORD] = ConfigRecord({"stage": COLLECT})
    with pytest.raises(SettingsError, match="This node has m22_secagg_mod"):
        ask(Federation().contexts[1], kind, records)


def test_an_initial_model_is_given_only_before_training():
    federation = Federation()
    federation.train(strategy=federation.wrap(federation.fedavg(initial_parameters=None)))
    assert noise(federation.moved(1), federation.mean_update(1)) < 1e-5
    with pytest.raises(SettingsError, match="initial_parameters="):
        ask(federation.contexts[1], "get_parameters")


def test_a_plan_is_refused_under_a_small_modulus():
    def weaken(message, context, call_next):
        if "mod_range" in message.content[RECORD]:
            message.content[RECORD]["mod_range"] = 2
        return call_next(message, context)

    federation = Federation(mods=[weaken, m22_secagg_mod])
    federation.train()
    assert federation.trainings == []
    assert "has not set it up" in federation.strategy.ledger[0].detail


def test_a_nodes_own_limit_holds():
    federation = Federation()
    federation.contexts[2].node_config["m22-rate"] = 1
    federation.train()
    assert federation.trainings == [(1, 1), (1, 3)]
    assert "m22-rate=1 is too low" in next(
        e.detail for e in federation.strategy.ledger if not e.used
    )


def test_under_differential_privacy_the_sum_is_that_of_the_clipped_updates():
    def train(model, node, number):
        return step(model, 1, number, size=1.0)

    federation = Federation(train, mods=[m22_secagg_mod, fixedclipping_mod])
    private = DifferentialPrivacyClientSideFixedClipping(federation.fedavg(), 0.0, 2.0, 3)
    federation.train(2, federation.wrap(private))
    assert first_vector(federation)[1].ratios == {}
    for number in (1, 2):
        length = np.hypot(*(np.linalg.norm(federation.moved(number, t)) for t in (0, 1)))
        assert length == pytest.approx(2.0, rel=1e-4)
