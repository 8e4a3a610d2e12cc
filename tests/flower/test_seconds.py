"""Where a round's time went, in the ledger and in the logs."""

import itertools
import json
import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from m22_flwr import LedgerEntry, M22Plus
from m22_flwr.ledger.summary import request_bytes
from tests.flower.drivers import DRIVERS
from tests.flower.fleet import Fleet, Member, tune

ROOT = Path(__file__).parents[2]


@pytest.fixture
def ticks(monkeypatch):
    """Each timed block takes a second. Calling the result lets so many more pass."""
    count, extra = itertools.count(), []
    watch = SimpleNamespace(perf_counter=lambda: next(count) + sum(extra))
    monkeypatch.setattr("m22_flwr.exchange.stopwatch.time", watch)
    return extra.append


@pytest.mark.parametrize("options", [{}, {"codec": M22Plus(rate=2)}], ids=["both ways", "up"])
@pytest.mark.parametrize("wraps_client", [False, True])
@pytest.mark.parametrize("driver", ["start", "server"])
def test_the_ledger_has_the_seconds_of_coding_and_of_the_reply(
    driver, wraps_client, options, clock, ticks
):
    def train(*arguments):
        ticks(1000)
        return tune(*arguments)

    fleet = Fleet([Member(train=train, seconds=7, wraps_client=wraps_client)], clock)
    server = DRIVERS[driver](fleet, **options).run(2)
    entry = server.ledger[-1]
    assert entry.reply_seconds == 7
    assert 0 < entry.server_seconds < 10
    assert 0 < entry.node_seconds < 10  # Training is no part of it.
    assert not any("m22-copy" in key for key in server.metrics)


def test_what_is_not_known_is_empty(clock):
    members = [Member(m22=False, seconds=2), Member(faults=["lost reply"])]
    plain, absent = DRIVERS["start"](Fleet(members, clock), codec=M22Plus(rate=2)).run(1).ledger
    assert (plain.node_seconds, plain.reply_seconds) == (None, 2)
    assert (absent.node_seconds, absent.reply_seconds) == (None, None)


def test_a_node_logs_one_line_for_each_message_and_the_server_its_slowest_reply(clock, log):
    server = DRIVERS["start"](Fleet([Member(seconds=7)], clock)).run(2)
    server.evaluate()
    own = [line for line in log if re.match("M22: (the model came|this node)", line)]
    assert len(own) == len(server.fleet.sent) == 4
    assert any("round 2" in line and "The slowest reply took 7.0 s" in line for line in log)


def test_the_estimate_of_flowers_requests_fits_what_a_socket_carried():
    measured = json.loads((ROOT / "results" / "overhead.json").read_text())
    sent = {"downlink": "change", "uncompressed_downlink_bytes": 1}
    entries = {
        "train": LedgerEntry(2, 1, "ok", codec="unbiased", uncompressed_bytes=1, **sent),
        "evaluate": LedgerEntry(2, 1, "ok", kind="evaluate", **sent),
    }
    for kind, entry in entries.items():
        real = [measured["per_message"][method][kind] for method in ("adaptive-both", "plain")]
        assert request_bytes(entry, measured["tensors"]) == pytest.approx(real, rel=0.1)
