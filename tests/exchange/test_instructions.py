from dataclasses import replace

import numpy as np
import pytest

from m22_flwr.codecs import M22, M22Plus, Unbiased
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.errors import SettingsError
from m22_flwr.exchange.instructions import Instructions
from m22_flwr.feedback import FeedbackSettings
from m22_flwr.reply.policy import Policy, Subspace

# Servers and nodes are upgraded at different times, so version 1 must stay readable.
VERSION_1 = (
    '{"version":1,"round":3,"codec":{"codec":"m22","m":2,"family":"gennorm","bits":1,"keep":0.6},'
    '"memory":0.5,"placement":"model"}'
)
PAPERS = M22(m=2, bits=1, keep=0.6)
EXPECTED = Instructions(
    round=3, codec=PAPERS, older_codec=PAPERS, feedback=FeedbackSettings(0.5, "model", 0)
)


def test_version_one_is_read():
    assert Instructions.from_text(VERSION_1) == EXPECTED


def test_the_key_for_newer_nodes_is_read_and_written_as_it_was_defined():
    text = (
        '{"version":1,"round":2,"codec":{"codec":"m22plus","rate":0.3,"m":0},"memory":null,'
        '"placement":"update","gain":null,"2":{"codec":{"codec":"unbiased","rate":0.1,"seed":5},'
        '"rates":[["b","exact"]],"tolerance":0.1,"ceiling":2.0,"structure":true,'
        '"subspace":[9,"1B"]}}'
    )
    model = dict.fromkeys(["weight", "b"], np.zeros(1))
    policy = Policy(
        rates=TensorRates((("b", "exact"),)),
        tolerance=0.1,
        max_rate=2,
        keeps_structure=True,
        subspace=Subspace(key=9, folds={"b": 1, "weight": 11}),
    )
    codec = Unbiased(rate=0.1, seed=5)
    expected = Instructions(
        round=2, codec=codec, older_codec=codec, feedback=FeedbackSettings(), policy=policy
    )
    assert Instructions.from_text(text, model) == expected
    assert replace(expected, older_codec=M22Plus(rate=0.3)).to_text(model) == text


def test_round_trip():
    assert Instructions.from_text(EXPECTED.to_text()) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        7,
        "",
        "[]",
        "null",
        '{"version":1}',
        VERSION_1[:-5],
        VERSION_1.replace('"round":3', '"round":Infinity'),
        VERSION_1.replace("0.5", "1.5"),
        VERSION_1.replace('"model"', "[]"),
        VERSION_1.replace('"model"', '"update","gain":NaN'),
        VERSION_1.replace('"bits":1', '"bits":99'),
    ],
)
def test_anything_else_is_a_settings_error(text):
    with pytest.raises(SettingsError):
        Instructions.from_text(text)


def test_a_round_too_sparse_for_memory_asks_for_no_gain():
    for sampled, gain in [(1, 0), (10, 0.5)]:
        assert FeedbackSettings(gain=0.5).for_fleet(sampled=sampled, connected=10).gain == gain
