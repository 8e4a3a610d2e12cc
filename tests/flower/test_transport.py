"""What stands above M22 sees ordinary messages, and one owner matches, times and counts them."""

import pickle
import threading

import numpy as np
import pytest
from flwr.common import parameters_to_ndarrays
from flwr.server import Server

from m22_flwr import Adaptive, M22Grid, SettingsError, Unbiased, Uncompressed
from tests.flower.drivers import DRIVERS, GRIDS, GridDriver, ServerDriver, StartDriver
from tests.flower.federation import assert_same, distance, from_record
from tests.flower.fleet import PRETRAINED, Fleet, Member, tune

BOTH = {"codec": Adaptive(), "downlink": Adaptive()}
MODEL_BYTES = sum(tensor.nbytes for tensor in PRETRAINED.values())


def fleet_of(count, clock, **fields):
    return Fleet([Member(**fields) for _ in range(count)], clock)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("failing_round", [1, 2, 3])
@pytest.mark.parametrize("words", ["out of memory", "cannot read the downlink: M22 payload"])
def test_an_apps_own_error_runs_once_and_changes_no_decision(driver, failing_round, words, clock):
    def train(model, node, job):
        if (node, job) == (1, failing_round):
            raise RuntimeError(words)
        return tune(model, node, job)

    fleet = fleet_of(2, clock, train=train)
    server = DRIVERS[driver](fleet, **BOTH).run(5)
    assert [len(fleet.calls_of(1, job)) for job in range(1, 6)] == [1] * 5
    [failed] = [entry for entry in server.ledger if not entry.used]
    assert (failed.node, failed.status) == (1, "failed")
    assert words in failed.detail
    assert "plain" not in "".join(server.ways(1))
    assert server.ways(1)[-1] == "change"


@pytest.mark.parametrize("ask", ["evaluate", "query"])
@pytest.mark.parametrize(
    ("echo", "most_share", "most_error"),
    [
        (dict, 0.01, 0.0),
        (lambda model: {"weight": model["weight"]}, 0.01, 0.0),
        (lambda model: tune(model, 1, 1), 0.25, 0.001),
        (lambda model: {"confusion": np.arange(4000.0).reshape(40, 100) ** 0.5}, 1.0, 0.0),
    ],
    ids=["the model", "a part", "a tuned model", "something else"],
)
def test_arrays_in_any_reply_are_counted_and_coded_against_the_model(
    ask, echo, most_share, most_error, clock
):
    fleet = fleet_of(1, clock, echo=echo)
    server = GridDriver(fleet, codec=Adaptive(), downlink=Uncompressed()).run(1)
    before = fleet.up
    [reply] = getattr(server, ask)()
    arrived, meant = from_record(reply.content["arrays"]), echo(server.model)
    assert list(arrived) == list(meant)
    assert distance(arrived, meant) <= most_error
    assert 0 < fleet.up - before <= most_share * MODEL_BYTES
    assert server.ledger.payload_bytes == fleet.up


def test_a_server_that_calls_the_proxies_itself_reads_whole_models(clock):
    seen = []

    class Reading(Server):
        def fit_round(self, server_round, timeout):
            orders = self.strategy.configure_fit(
                server_round, self.parameters, self._client_manager
            )
            results = [(proxy, proxy.fit(ins, timeout, server_round)) for proxy, ins in orders]
            seen.extend(parameters_to_ndarrays(result.parameters) for _, result in results)
            return *self.strategy.aggregate_fit(server_round, results, []), (results, [])

    server = ServerDriver(fleet_of(2, clock), server=Reading, **BOTH).run(2)
    shapes = [tensor.shape for tensor in PRETRAINED.values()]
    assert [[tensor.shape for tensor in model] for model in seen] == [shapes] * 4
    assert [entry.status for entry in server.ledger] == ["ok"] * 4


@pytest.mark.parametrize("driver", ["start", "server"])
@pytest.mark.parametrize("fault", ["restart", "damaged blob"])
def test_a_second_try_has_what_was_changed_last(driver, fault, clock):
    fleet = fleet_of(2, clock)
    server = DRIVERS[driver](fleet, **BOTH).run(1)
    name = "configure_train" if driver == "start" else "configure_fit"
    configure = getattr(server.strategy, name)

    def with_a_rate(*args, **kwargs):
        orders = list(configure(*args, **kwargs))
        for order in orders:
            config = order.content["config"] if driver == "start" else order[1].config
            config["rate"] = 0.5
        return orders

    vars(server.strategy)[name] = with_a_rate
    fleet.members[1].faults = [fault]
    server.train()
    assert server.ways(1)[-1] == "change+whole"
    assert [call.config["rate"] for call in fleet.calls_of(1)] == [0.5]


@pytest.mark.parametrize("driver", ["grid", "poll", "start", "server"])
def test_one_deadline_covers_a_round_and_its_second_tries(driver, clock):
    fleet = fleet_of(1, clock)
    server = DRIVERS[driver](fleet, **BOTH).run(1)
    fleet.members[1].seconds, fleet.members[1].faults = 60, ["restart"]
    began, first = clock.now, len(fleet.timeouts)
    server.train()
    assert (server.ledger[-1].downlink, server.ledger[-1].status) == ("change+whole", "absent")
    assert clock.now - began <= server.timeout
    if driver != "poll":
        assert fleet.timeouts[first:] == [100, 40]


def test_second_tries_keep_to_the_servers_workers_and_blame_their_own_node(clock):
    threads = set()

    def train(model, node, job):
        threads.add((job, threading.get_ident()))
        if job == 2 and node > 1:
            raise RuntimeError(f"fault of {node}")
        return tune(model, node, job)

    fleet = fleet_of(3, clock, train=train)
    server = ServerDriver(fleet, **BOTH).run(1)
    for member in fleet.members.values():
        member.faults = ["restart"]
    server.train()
    assert len({thread for job, thread in threads if job == 2}) == 1
    details = {entry.node: entry.detail for entry in server.ledger[3:] if not entry.used}
    assert {node: text.count("fault of") for node, text in details.items()} == {2: 1, 3: 1}
    assert all(f"fault of {node}" in text for node, text in details.items())


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model | {"bias": model["bias"].astype("f8")},
        lambda model: model | {"count": model["count"].astype("f8")},
        lambda model: model | {"head": np.ones((3, 8), "f4")},
        lambda model: model | {"new": np.ones(5, "f4")},
        lambda model: {name: tensor for name, tensor in model.items() if name != "head"},
        lambda model: dict(reversed(model.items())),
    ],
    ids=["wider", "a counter as a float", "another shape", "one more", "one fewer", "reordered"],
)
def test_a_change_of_layout_costs_its_own_tensors(change, clock):
    fleet = fleet_of(1, clock)
    model = PRETRAINED | {"count": np.array(7), "head": np.ones((2, 8), "f4")}
    server = GridDriver(fleet, model, codec=Uncompressed(), downlink=Uncompressed())
    server.evaluate()
    before, server.model = fleet.down, change(model)
    server.evaluate()
    assert_same(fleet.calls[-1].model, server.model)
    assert fleet.down - before < MODEL_BYTES / 50


@pytest.mark.parametrize("driver", ["start", "server"])
def test_a_strategy_loaded_from_a_pickle_never_names_an_old_copy(driver, clock):
    fleet = fleet_of(2, clock)
    server = DRIVERS[driver](fleet, codec=Adaptive(), downlink=Unbiased(rate=4)).run(1)
    saved = pickle.dumps(server.strategy)
    server.run(3)
    server.strategy, server.model = pickle.loads(saved), {n: -t for n, t in PRETRAINED.items()}
    server.train()
    assert max(distance(call.model, server.jobs[call.job]) for call in fleet.calls[-2:]) < 0.01


@pytest.mark.parametrize("driver", GRIDS)
def test_a_grid_with_no_strategy_compresses_both_ways(driver, clock):
    fleet = fleet_of(3, clock)
    server = GRIDS[driver](fleet, **BOTH).run(4)
    plain = GridDriver(fleet_of(3, clock), codec=Uncompressed()).run(4)
    assert distance(server.model, plain.model) < 0.002
    assert max(fleet.up, fleet.down) < 12 * MODEL_BYTES / 3


def test_a_grid_is_wrapped_once(clock):
    with pytest.raises(SettingsError, match="compresses already"):
        M22Grid(M22Grid(fleet_of(1, clock)))
    with pytest.raises(SettingsError, match="wraps the grid"):
        M22Grid(None)


def test_a_nodes_files_keep_to_their_cap(tmp_path, state_in_files, warnings, clock):
    config = {"m22-state-dir": str(tmp_path), "m22-state-mb": 2.5 * MODEL_BYTES / 2**20}
    server = StartDriver(fleet_of(4, clock, config=config), downlink=Uncompressed()).run(3)
    assert len(list(tmp_path.glob("*-copy.m22state"))) == 2
    assert sorted(server.ways(node)[-1] for node in range(1, 5)) == 2 * ["change"] + 2 * ["whole"]
    assert all(entry.used for entry in server.ledger)
    assert "m22-state-mb" in warnings[0]


@pytest.mark.parametrize("driver", ["grid", "start", "server", "workflow"])
def test_a_rounds_line_has_the_change_that_went_down_with_evaluation(driver, clock, log):
    server = DRIVERS[driver](fleet_of(2, clock), **BOTH).run(1)
    server.evaluate()
    server.train()
    last = [line for line in log if "bits a value" in line][-1]
    change = (server.ledger.downlink_bytes - server.ledger[:2].downlink_bytes) / 2
    assert server.ways(1)[-1] == "kept"
    assert f" {32 * change / MODEL_BYTES:.2f} bits)." in last


@pytest.mark.parametrize("driver", ["poll", "push"])
@pytest.mark.parametrize("rounds_before", [0, 1])
def test_a_node_that_has_just_left_is_not_waited_for(driver, rounds_before, clock):
    fleet = fleet_of(3, clock)
    server = DRIVERS[driver](fleet, **BOTH).run(rounds_before)
    fleet.members[2].has_left = True
    server.train()
    assert clock.now < 1
    errors = [reply.metadata.src_node_id for reply in server.replies if reply.has_error()]
    assert (errors, len(server.replies)) == ([2], 3)
    assert sorted(entry.status for entry in server.ledger[-3:]) == ["failed", "ok", "ok"]


def test_the_server_names_each_cap_that_costs_bytes(state_in_files, monkeypatch, warnings, clock):
    StartDriver(fleet_of(1, clock, config={"m22-state-mb": 0}), **BOTH).run(3)
    assert sum("node 1 cannot keep its copy" in line for line in warnings) == 1
    monkeypatch.setenv("M22_SERVER_MB", "0")
    StartDriver(fleet_of(4, clock), **BOTH).run(4, share=0.5)
    assert sum("M22_SERVER_MB" in line for line in warnings) == 1
