"""The settings that a server sends with each message, as spec/protocol.md has them."""

import pytest

from m22_flwr import M22, SettingsError
from m22_flwr.exchange.instructions import Instructions

TEXT = (
    '{"version":4,"round":3,"tag":8,'
    '"codec":{"codec":"m22","bits":1,"keep":0.6,"m":2,"family":"gennorm"},'
    '"memory":[0.5,"model",0],"rates":[["b","exact"]],"tolerance":0.1,"ceiling":2.0,'
    '"structure":true,"noise":[0.25,0.5,0.00781,12.0,0.01,0.04,0.0,1.0]}'
)


def test_they_are_read_and_written_as_they_were_defined():
    found = Instructions.from_text(TEXT)
    assert (found.round, found.tag, found.codec) == (3, 8, M22(m=2, bits=1, keep=0.6))
    assert (found.feedback.weight, found.feedback.placement) == (0.5, "model")
    assert (found.policy.tolerance, found.policy.max_rate) == (0.1, 2)
    assert (found.noise.noise, found.noise.sketch_noise, found.noise.probe) == (0.25, 0.5, 0.00781)
    assert found.to_text() == TEXT


@pytest.mark.parametrize(
    "text",
    [
        7,
        "",
        "[]",
        "null",
        '{"version":4}',
        TEXT[:-5],
        TEXT.replace('"round":3', '"round":Infinity'),
        TEXT.replace("[0.5,", "[1.5,"),
        TEXT.replace('"model"', "[]"),
        TEXT.replace('"model",0', '"update",NaN'),
        TEXT.replace('"bits":1', '"bits":99'),
        TEXT.replace('"ceiling":2.0', '"ceiling":-1'),
        TEXT.replace("[0.25,", "[-1,"),
        TEXT.replace("1.0]", "1.0,1]"),
    ],
)
def test_anything_else_is_a_settings_error(text):
    with pytest.raises(SettingsError):
        Instructions.from_text(text)
