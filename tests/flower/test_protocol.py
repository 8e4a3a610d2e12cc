"""A peer with another protocol fails with an error that names both versions and the fix."""

import json
import re
import zlib

import pytest
from flwr.app import Error, Message

from m22_flwr import Adaptive
from tests.flower.drivers import DRIVERS
from tests.flower.federation import LOW_RATE, arrays_of, assert_same
from tests.flower.fleet import PRETRAINED, Fleet, Member, has_blob

FIX = "Install the same release of m22-flwr on the server and on all nodes"


def as_from_a_later_server(message, context, call_next):
    """The version is the fourth byte of a blob, and a field of the settings."""
    if has_blob(message):
        (array,) = arrays_of(message)
        data = array.data[:3] + bytes([99]) + array.data[4:-4]
        array.data = data + zlib.crc32(data).to_bytes(4, "little")
    for config in message.content.config_records.values():
        for key in config.keys() & {"m22-settings", "m22-reply"}:
            config[key] = json.dumps({"version": 99})
    return call_next(message, context)


def as_a_later_node(message, context, call_next):
    refusal = {"blob": None, "cause": "", "base": None, "is_lasting": True, "protocol": 99}
    return Message(Error(2200, json.dumps(refusal)), reply_to=message)


@pytest.mark.parametrize("driver", ["grid", "start", "server", "workflow"])
@pytest.mark.parametrize("downlink", [None, Adaptive()], ids=["plain", "compressed"])
def test_a_node_refuses_a_server_with_another_protocol(driver, downlink, clock):
    fleet = Fleet([Member(outer_mods=(as_from_a_later_server,))], clock)
    server = DRIVERS[driver](fleet, codec=LOW_RATE, downlink=downlink).run(1)
    (entry,) = server.ledger
    assert (entry.status, fleet.calls) == ("failed", [])
    assert re.search(rf"server has version 99 .* the node version \d\. {FIX}", entry.detail)
    assert_same(server.model, PRETRAINED)


@pytest.mark.parametrize("driver", ["grid", "start"])
def test_a_server_goes_on_without_a_node_of_another_protocol(driver, clock, warnings):
    fleet = Fleet([Member(outer_mods=(as_a_later_node,)), Member()], clock)
    server = DRIVERS[driver](fleet).run(2)
    assert (
        sorted((e.node, e.status) for e in server.ledger) == [(1, "failed")] * 2 + [(2, "ok")] * 2
    )
    assert "plain" not in "".join(server.ways(1))
    assert re.search(rf"server has version \d .* the node version 99\. {FIX}", warnings[0])
