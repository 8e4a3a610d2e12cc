"""The user's strategy and client work as they did without M22."""

import copy
import sys

import numpy as np
import pytest
from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import Code, EvaluateIns, FitIns, GetPropertiesIns, ndarrays_to_parameters
from flwr.server import Server, SimpleClientManager
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.serverapp.strategy import FedAvg

from m22_flwr import M22, M22Client, Uncompressed, m22_mod
from tests.flower.federation import (
    Federation,
    Node,
    assert_same,
    from_record,
    gradient_step,
    initial_model,
    loss,
    new_context,
    statuses,
    to_record,
)


def test_the_client_sees_its_own_config_and_no_more(api):
    configs = {True: [], False: []}
    for m22, seen in configs.items():

        def train(model, node, config, seen=seen):
            seen.append(dict(config))
            return model

        federation = Federation(api, [Node(train, m22=m22)])
        fedprox = federation.fedavg(federation.strategies.FedProx, proximal_mu=0.25)
        federation.train(federation.wrap(fedprox) if m22 else fedprox)
    assert configs[True] == configs[False]
    assert 0.25 in configs[True][0].values()


def test_own_records_pass_both_ways_and_further_arrays_are_billed():
    control, seen = {"c": np.arange(5.0)}, {}

    class Scaffold(FedAvg):
        def configure_train(self, server_round, arrays, config, grid):
            content = RecordDict({"control": to_record(control), "weights": arrays})
            return [Message(content, 1, "train.local", group_id="g")]

        def aggregate_train(self, server_round, replies):
            (seen["reply"],) = replies
            return seen["reply"].content["trained"], None

    app = ClientApp(mods=[m22_mod])

    @app.train("local")
    def train(message, context):
        seen["message"] = message
        content = {
            "control": message.content["control"],
            "trained": to_record(gradient_step(from_record(message.content["weights"]), 1, {})),
            "metrics": MetricRecord({"losses": [2.0, 1.0]}),
            "notes": ConfigRecord({"device": "phone"}),
        }
        return Message(RecordDict(content), reply_to=message)

    federation = Federation("message", [Node()])
    federation.client_app = lambda node: app
    strategy = federation.wrap(federation.fedavg(Scaffold))
    assert loss(federation.train(strategy)) < 0.95

    assert list(seen["message"].content) == ["control", "weights"]
    content = seen["reply"].content
    assert list(content) == ["control", "trained", "metrics", "notes"]
    assert_same(from_record(content["control"]), control)
    assert (content["metrics"]["losses"], content["notes"]["device"]) == ([2.0, 1.0], "phone")
    assert seen["reply"].metadata.group_id == "g"
    assert statuses(strategy) == {1: "ok"}
    assert strategy.ledger[0].payload_bytes == sum(map(len, federation.arrived[1, 1]))


def test_fit_metrics_and_example_counts_reach_the_strategy():
    seen, federation = [], Federation("legacy-client", [Node(examples=7)])
    fedavg = federation.fedavg(fit_metrics_aggregation_fn=lambda found: seen.extend(found) or {})
    federation.train(federation.wrap(fedavg))
    assert seen == [(7, {"train_loss": 1.0})]


def test_the_strategys_messages_and_the_replies_are_not_changed():
    made = []

    class Reusing(FedAvg):
        def configure_train(self, *args):
            made.extend(super().configure_train(*args))
            return made

    federation = Federation("message", [Node(), Node()])
    strategy, config = federation.wrap(federation.fedavg(Reusing)), ConfigRecord()
    messages = strategy.configure_train(1, to_record(initial_model()), config, federation)
    assert dict(made[0].content["config"]) == dict(config) == {"server-round": 1}
    assert [m.metadata for m in messages] == [m.metadata for m in made]

    replies = federation.send_and_receive(messages)
    arrays, _ = strategy.aggregate_train(1, iter(replies))
    assert loss(from_record(arrays)) < 1
    assert list(replies[0].content["arrays"]) == ["m22"]


def test_a_strategy_may_send_each_node_its_own_model_and_then_free_it():
    seen = []

    class Personal(FedAvg):
        def configure_train(self, server_round, arrays, config, grid):
            self.records = [to_record({"w": np.full((64, 64), i, np.float32)}) for i in (1, 2)]
            for node, record in enumerate(self.records, start=1):
                yield Message(RecordDict({"arrays": record, "config": config}), node, "train")

        def aggregate_train(self, server_round, replies):
            seen.extend(from_record(reply.content["arrays"])["w"].mean() for reply in replies)
            return None, None

    federation = Federation("message", [Node(lambda model, *_: {"w": model["w"] * 3})] * 2)
    strategy = federation.wrap(federation.fedavg(Personal), codec=M22(m=0, keep=1.0))
    messages = strategy.configure_train(1, to_record({}), ConfigRecord(), federation)
    replies = federation.send_and_receive(messages)
    for record in strategy.records:
        record.clear()
    strategy.aggregate_train(1, replies)
    assert seen == pytest.approx([3, 6], rel=0.01)


def test_a_strategys_own_loop_runs_compressed():
    class Logging(FedAvg):
        def start(self, grid, initial_arrays, num_rounds, *, name="unnamed"):
            self.name = name
            return super().start(grid, initial_arrays, num_rounds)

    federation = Federation("message", [Node(), Node()])
    inner = federation.fedavg(Logging)
    strategy = federation.wrap(inner)
    result = strategy.start(federation, to_record(initial_model()), 2, name="mine")
    assert loss(from_record(result.arrays)) < 0.9
    assert (inner.name, [entry.status for entry in strategy.ledger]) == ("mine", ["ok"] * 4)
    assert "configure_train" not in vars(inner)


def test_attributes_are_read_and_set_on_the_wrapped_strategy(api):
    federation = Federation(api, [])
    inner = federation.fedavg()
    inner.best = lambda: 3
    strategy = federation.wrap(inner)
    strategy.fraction_evaluate = 0.5
    assert (strategy.best(), inner.fraction_evaluate) == (3, 0.5)
    assert copy.deepcopy(strategy).strategy is not inner
    with pytest.raises(AttributeError, match="missing"):
        _ = strategy.missing


def test_evaluation_passes_untouched():
    app = ClientApp(mods=[m22_mod])

    @app.evaluate()
    def evaluate(message, context):
        assert "m22-settings" not in message.content["config"]
        metrics = {"num-examples": 1, "loss": loss(from_record(message.content["arrays"]))}
        return Message(RecordDict({"m": MetricRecord(metrics)}), reply_to=message)

    federation = Federation("message", [Node(), Node()])
    federation.client_app = lambda node: app
    strategy = federation.wrap(FedAvg(fraction_train=0.0))
    result = strategy.start(federation, to_record(initial_model()), 1)
    assert result.evaluate_metrics_clientapp[1]["loss"] == pytest.approx(1)
    assert not strategy.ledger


def test_the_server_behind_server_fn_gives_plain_fedavgs_model():
    models = []
    for m22 in (False, True):
        federation = Federation("legacy-client", [Node(m22=m22)] * 2)
        federation.names = list(initial_model())
        clients = SimpleClientManager()
        for node in federation.nodes:
            clients.register(GridClientProxy(node, federation, 1))
        initial = ndarrays_to_parameters(list(initial_model().values()))
        strategy = federation.fedavg(initial_parameters=initial)
        strategy = federation.wrap(strategy, codec=Uncompressed()) if m22 else strategy
        server = Server(client_manager=clients, strategy=strategy)
        server.fit(num_rounds=2, timeout=None)
        models.append(server.parameters.tensors)
    assert models[0] == models[1] != initial.tensors
    assert statuses(strategy) == {1: "ok", 2: "ok"}


def test_m22_client_implements_just_what_its_client_does():
    class Described(NumPyClient):
        cores = 4

        def get_properties(self, config):
            return {"cores": self.cores}

    wrapped = M22Client(Described(), new_context())
    client, parameters = wrapped.to_client(), ndarrays_to_parameters([])
    assert client.get_properties(GetPropertiesIns({})).properties == {"cores": wrapped.cores}
    flower = sys.modules[Client.__module__]  # Its releases keep the module in different places.
    evaluated = flower.maybe_call_evaluate(client, EvaluateIns(parameters, {}))
    assert evaluated.status.code == Code.EVALUATE_NOT_IMPLEMENTED
    fitted = flower.maybe_call_fit(client, FitIns(parameters, {}))
    assert fitted.status.code == Code.FIT_NOT_IMPLEMENTED


def test_m22_client_works_inside_another_client_and_changes_no_argument():
    class Inner(NumPyClient):
        def fit(self, parameters, config):
            parameters[0] += 1
            return parameters, 1, {}

    class Outer(NumPyClient):
        def fit(self, parameters, config):
            result = M22Client(Inner(), new_context()).fit(parameters, config)
            assert not parameters[0].any()
            assert "m22-settings" in config
            return result

    federation = Federation("legacy-client", [Node()])
    federation.client_app = lambda node: ClientApp(lambda context: Outer().to_client())
    strategy = federation.wrap(codec=Uncompressed())
    assert federation.train(strategy)["weight"].min() == 1
    assert statuses(strategy) == {1: "ok"}
    assert strategy.ledger[0].payload_bytes == len(federation.arrived[1, 1][0])


def test_the_mod_and_the_client_together_compress_once():
    federation = Federation("legacy-client", [Node(mods=(m22_mod,))])
    strategy = federation.wrap()
    federation.train(strategy)
    assert statuses(strategy) == {1: "ok"}
