"""A server that is restarted from `state_dict`, under a new run."""

from pathlib import Path

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

from m22_flwr import Adaptive, M22MessageStrategy, PayloadError, SettingsError
from tests.flower.drivers import DRIVERS
from tests.flower.federation import assert_same, directed
from tests.flower.fleet import Fleet, Member

BOTH = {"codec": Adaptive(weighted_sum=True), "downlink": Adaptive()}
#: These were saved by earlier code, and are never made anew.
SAMPLES = {version: Path(__file__).with_name(f"state-v{version}.npz") for version in (1, 2)}
pytestmark = pytest.mark.usefixtures("state_in_files")
START = {"weight": directed(np.random.default_rng(0), (400, 500))}


def train(model, node, job):
    """A white step, for which the planner learns to spend more bits than it first guesses."""
    step = np.random.default_rng([node, job]).standard_normal(model["weight"].shape, "f4")
    return {"weight": model["weight"] + np.float32(0.01) * step}


def server_of(driver, clock, rounds):
    fleet = Fleet([Member(train=train) for _ in range(2)], clock)
    return DRIVERS[driver](fleet, START, **BOTH).run(rounds)


def restart(server, path, **options):
    """Each node gets a new `Context`, and Flower counts from round 1 again."""
    np.savez(path, **server.strategy.state_dict(**options))
    for node in server.fleet.members:
        server.fleet.restart(node)
        server.fleet.contexts[node].run_id = 2
    server.round = 0
    server.start(**BOTH)
    with np.load(path) as saved:
        server.strategy.load_state_dict(saved)


def cost(entry):
    return entry.payload_bytes, entry.downlink_bytes


@pytest.mark.parametrize("driver", ["grid", "start", "server", "workflow"])
def test_the_ledger_is_whole_and_the_next_round_costs_what_it_would_have(driver, clock, tmp_path):
    unbroken = server_of(driver, clock, 4).ledger
    server = server_of(driver, clock, 3)
    before = server.ledger.messages
    restart(server, tmp_path / "state.npz")
    ledger = server.run(1).ledger
    assert ledger.messages[: len(before)] == before
    assert (ledger.payload_bytes, ledger.downlink_bytes) == (server.fleet.up, server.fleet.down)
    assert (ledger[-1].round, ledger[-1].downlink) == (before[-1].round + 1, "change")
    assert ledger[-1].rate == pytest.approx(unbroken[-1].rate, rel=0.02)
    assert ledger[-1].spent_rate > 2 * ledger[0].spent_rate
    assert cost(ledger[-1]) == pytest.approx(cost(unbroken[-1]), rel=0.05)


def test_without_the_copies_it_is_small_and_only_the_downlink_starts_again(clock, tmp_path):
    server = server_of("server", clock, 3)
    restart(server, tmp_path / "state.npz", copies=False)
    assert (tmp_path / "state.npz").stat().st_size < 20_000
    last = server.run(1).ledger[-1]
    assert (last.round, last.downlink, last.status) == (4, "whole", "ok")
    assert last.spent_rate > 2 * server.ledger[0].spent_rate


def test_a_program_that_numbers_its_own_rounds_keeps_its_numbers(clock, tmp_path):
    server = server_of("server", clock, 2)
    restart(server, tmp_path / "state.npz")
    server.round = 2
    assert list(server.run(1).ledger.by_round()) == [1, 2, 3]


def test_a_state_older_than_the_nodes_costs_bytes_only(clock):
    server = server_of("start", clock, 2)
    state, model = server.strategy.state_dict(), server.model
    server.run(2).start(**BOTH)
    server.model = model
    server.strategy.load_state_dict(state)
    assert {(e.status, e.downlink) for e in server.run(1).ledger[-2:]} == {("ok", "change+whole")}


def new_strategy():
    return M22MessageStrategy(FedAvg(), **BOTH)


def resumed_from(version, clock):
    """Each sample is of two rounds with node 1."""
    model = {"0": np.random.default_rng(0).standard_normal((64, 72), "f4")}
    fleet = Fleet(
        [Member(train=lambda model, *_: {"0": model["0"] + 0.01 * model["0"][::-1]})], clock
    )
    server = DRIVERS["start"](fleet, model, **BOTH)
    with np.load(SAMPLES[version]) as saved:
        server.strategy.load_state_dict(saved)
    return server


@pytest.mark.parametrize("version", SAMPLES)
def test_a_pinned_sample_opens_with_its_ledger_and_the_run_goes_on(version, clock):
    ledger = resumed_from(version, clock).run(1).ledger
    assert [(e.round, e.node, e.status, e.downlink) for e in ledger] == [
        (1, 1, "ok", "whole"),
        (2, 1, "ok", "change"),
        # The node has no copy here. Only version 2 tells the server of one.
        (3, 1, "ok", "whole" if version == 1 else "change+whole"),
    ]


def test_version_2_is_saved_as_it_was_pinned(clock):
    state = resumed_from(2, clock).strategy.state_dict()
    with np.load(SAMPLES[2]) as saved:
        assert_same(state, dict(saved))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda state: {}, "no key 'm22.tree'"),
        (lambda state: state | {"m22.0": state["m22.0"] ^ 1}, "checksum"),
        (lambda state: state | {"m22.tree": state["m22.tree"][:-9]}, "cannot be read"),
        (lambda state: {k: v for k, v in state.items() if k != "m22.1"}, "cannot be read"),
        (lambda state: state | {"m22.tree": np.frombuffer(b'{"version":3}', "u1")}, "Upgrade"),
    ],
)
@pytest.mark.parametrize("version", SAMPLES)
def test_a_state_that_cannot_be_used_is_refused_whole(version, damage, cause):
    strategy = new_strategy()
    with np.load(SAMPLES[version]) as saved, pytest.raises(PayloadError, match=cause):
        strategy.load_state_dict(damage(dict(saved)))
    assert not strategy.ledger.messages


def test_it_must_come_before_the_first_round(clock):
    strategy = server_of("start", clock, 1).strategy
    with pytest.raises(SettingsError, match="before the first round"):
        strategy.load_state_dict(strategy.state_dict())


def test_a_strategys_own_state_dict_still_passes_through():
    class Saving(FedAvg):
        def state_dict(self):
            return {"own": 1}

    strategy = M22MessageStrategy(Saving())
    assert strategy.state_dict() == {"own": 1}
    assert "m22.tree" in M22MessageStrategy.state_dict(strategy)
