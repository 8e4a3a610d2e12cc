"""Any mix of jobs and faults: every byte is counted, and every handler runs once, on its model."""

import errno
import os
import pickle
import tempfile

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from m22_flwr import Adaptive, Unbiased, Uncompressed
from tests.flower.drivers import DRIVERS, GRIDS
from tests.flower.federation import assert_same, distance
from tests.flower.fleet import PRETRAINED, Fleet, Member

#: For a longer search: M22_EXAMPLES=200 pytest tests/flower/test_any_mix.py
EXAMPLES = int(os.environ.get("M22_EXAMPLES", "6"))


def raising(context):
    raise FileNotFoundError("pretrained.npz")


BASES = {
    "absent": None,
    "whole": lambda context: PRETRAINED,
    "partial": lambda context: [PRETRAINED["weight"]],
    "wrong": lambda context: {name: -tensor for name, tensor in PRETRAINED.items()},
    "wider": lambda context: {name: t.astype("f8") for name, t in PRETRAINED.items()},
    "rounded": lambda context: {name: t.astype("f2") for name, t in PRETRAINED.items()},
    "raising": raising,
}
#: Each downlink, and the most error that it may leave in a tensor. One step has 0.04.
DOWNLINKS = {Uncompressed(): 0.0, Unbiased(rate=4): 0.02, Adaptive(): 0.1}
LOSSES = ("lost message", "lost reply", "late reply")

NODES = st.integers(1, 3)
SHARES = st.sampled_from([1.0, 0.7, 0.4])
MEMBERS = st.builds(
    Member,
    m22=st.sampled_from([True, True, True, False]),
    base=st.sampled_from(list(BASES)).map(BASES.get),
    wraps_client=st.booleans(),
    echo=st.sampled_from([dict, None]),
)
FAULTS = st.lists(st.sampled_from([None, "restart", "damaged blob", *LOSSES]), max_size=2)
TROUBLE = st.dictionaries(NODES, st.tuples(FAULTS, st.booleans()), max_size=2)


class Mix(RuleBasedStateMachine):
    def __init__(self, driver, clock, disk):
        super().__init__()
        self.name, self.clock, self.disk = driver, clock, disk
        self.saved, self.checked, disk["is full"] = None, 0, False

    @initialize(
        members=st.lists(MEMBERS, min_size=3, max_size=3),
        downlink=st.sampled_from(list(DOWNLINKS)),
        codec=st.sampled_from([Adaptive(), Unbiased(rate=3)]),
    )
    def begin(self, members, downlink, codec):
        self.options = {"codec": codec, "downlink": downlink}
        self.fleet = Fleet(members, self.clock)
        self.driver = DRIVERS[self.name](self.fleet, **self.options)

    @rule(kinds=st.lists(st.sampled_from("tteq"), min_size=1, max_size=3), data=st.data())
    def jobs(self, kinds, data):
        for kind in kinds:
            self._job(kind, data.draw(SHARES), data.draw(TROUBLE))

    @rule(share=SHARES, trouble=TROUBLE)
    def train(self, share, trouble):
        self._job("t", share, trouble)

    @rule(node=NODES, base=st.sampled_from(list(BASES)), restarts=st.booleans())
    def change_a_base(self, node, base, restarts):
        self.fleet.members[node].base = BASES[base]
        if restarts:
            self.fleet.restart(node)
        self._job("t", 1.0, {})

    @rule(is_full=st.booleans())
    def fill_the_servers_disk(self, is_full):
        self.disk["is full"] = is_full
        self._job("t", 0.7, {})

    @rule(base=st.sampled_from([None, PRETRAINED]))
    def start_a_new_server(self, base):
        self.fleet.up = self.fleet.down = self.driver.round = 0
        self.saved = None
        self.driver.start(**self.options, base=base)
        self._job("t", 1.0, {})

    @precondition(lambda self: self.name not in GRIDS)
    @rule()
    def load_an_older_pickle(self):
        driver, fleet = self.driver, self.fleet
        saved = pickle.dumps((driver.strategy, driver.model, driver.round, fleet.up, fleet.down))
        self._job("t", 1.0, {})
        driver.strategy, driver.model, driver.round, fleet.up, fleet.down = pickle.loads(saved)
        self._job("t", 1.0, {})

    def _job(self, kind, share, trouble):
        fleet, driver = self.fleet, self.driver
        for node, member in fleet.members.items():
            faults, member.fails = trouble.get(node, ([], False))
            member.faults = list(faults)
        self.clock.now += 10_000  # The late replies of the last job arrive.
        first, rows = len(fleet.sent), len(driver.ledger)
        if kind == "t":
            driver.train(share)
        elif kind == "q" and self.name in GRIDS:
            driver.query(share=share)
        else:
            driver.evaluate(share)

        # A node that is sent a job, and loses nothing of it, gets it done.
        asked = {
            message.metadata.dst_node_id
            for message in fleet.sent[first:]
            if message.content.config_records.get("config", {}).get("job", fleet.job) == fleet.job
        }
        for node in asked:
            faults, fails = trouble.get(node, ([], False))
            if not set(faults) & set(LOSSES):
                assert fleet.calls_of(node)
                if kind == "t":
                    entry = [entry for entry in driver.ledger[rows:] if entry.node == node][-1]
                    assert entry.used != fails or self.name == "push"
                if not fails or "damaged blob" not in faults:
                    assert len(fleet.calls_of(node)) == 1
        self.ledger_equals_the_grid()

    @invariant()
    def ledger_equals_the_grid(self):
        ledger = self.driver.ledger
        assert (ledger.payload_bytes, ledger.downlink_bytes) == (self.fleet.up, self.fleet.down)

    @invariant()
    def each_handler_ran_once_on_its_model(self):
        calls, tolerance = self.fleet.calls, DOWNLINKS[self.options["downlink"]]
        assert len({(call.job, call.node) for call in calls}) == len(calls)
        for call in calls[self.checked :]:
            meant = self.driver.jobs[call.job]
            assert list(call.model) == list(meant)
            if not tolerance:
                assert_same(call.model, meant)
            for name in meant:
                assert distance(call.model, {name: meant[name]}) <= tolerance, name
        self.checked = len(calls)


@pytest.mark.parametrize("driver", DRIVERS)
def test_any_mix_of_jobs_and_faults(driver, clock, spill, monkeypatch):
    spill(above=100_000)
    disk, opened = {}, tempfile.TemporaryFile

    def open_file(**options):
        if disk["is full"]:
            raise OSError(errno.ENOSPC, "No space left on device")
        return opened(**options)

    monkeypatch.setattr("tempfile.TemporaryFile", open_file)
    search = settings(
        max_examples=EXAMPLES,
        stateful_step_count=7,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(lambda: Mix(driver, clock, disk), settings=search)
