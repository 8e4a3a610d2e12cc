"""Each way for a server to drive a `Fleet`."""

import random

import numpy as np
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import LegacyContext, Server, ServerConfig, SimpleClientManager
from flwr.server import strategy as legacy
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.workflow import constant, default_workflows
from flwr.serverapp.strategy import FedAvg

import m22_flwr
from tests.flower.federation import from_record, new_context, to_record
from tests.flower.fleet import PRETRAINED, Fleet

try:
    from flwr.superlink.grid.inmemory_grid import InMemoryGrid
except ImportError:
    from flwr.server.grid.inmemory_grid import InMemoryGrid


class Driver:
    """A server. `train` and `evaluate` each run one job, on this `share` of the nodes."""

    timeout = 100.0

    def __init__(self, fleet, model=PRETRAINED, **options):
        self.fleet, self.model, self.round = fleet, dict(model), 0
        #: For each job: the arrays that it sent.
        self.jobs = {}
        self.start(**options)

    def train(self, share=1.0):
        self.round += 1
        self._begin(self.model)
        self._train(share)

    def evaluate(self, share=1.0):
        self._begin(self.model)
        return self._evaluate(share)

    def run(self, rounds, share=1.0):
        for _ in range(rounds):
            self.train(share)
        return self

    def ways(self, node):
        return [entry.downlink for entry in self.ledger if entry.node == node]

    @property
    def ledger(self):
        return self.strategy.ledger

    def _begin(self, arrays):
        self.fleet.job += 1
        self.fleet.names, self.jobs[self.fleet.job] = list(self.model), arrays
        random.seed(self.fleet.job)


class GridDriver(Driver):
    """An app with no strategy, on `send_and_receive`."""

    def start(self, **options):
        self.strategy = self.grid = m22_flwr.M22Grid(self.fleet, **options)

    def query(self, arrays=None, share=1.0):
        self._begin(self.model if arrays is None else arrays)
        return self._send(self.messages("query", share))

    def messages(self, kind, share=1.0):
        nodes = random.sample(
            self.fleet.get_node_ids(), max(int(share * len(self.fleet.members)), 1)
        )
        arrays, config = to_record(self.jobs[self.fleet.job]), ConfigRecord({"job": self.fleet.job})
        return [Message(RecordDict({"arrays": arrays, "config": config}), n, kind) for n in nodes]

    def _train(self, share):
        self.replies = self._send(self.messages("train", share))
        trained = [each for each in self.replies if each.metadata.message_type == "train"]
        models = [from_record(each.content["arrays"]) for each in trained if each.has_content()]
        if models:
            self.model = {name: np.mean([m[name] for m in models], axis=0) for name in models[0]}

    def _evaluate(self, share):
        return self._send(self.messages("evaluate", share))

    def _send(self, messages):
        return self.grid.send_and_receive(messages, timeout=self.timeout)


class PushDriver(GridDriver):
    """The same on `push_messages` and `pull_messages`. It takes late replies too."""

    def start(self, **options):
        super().start(**options)
        self.waiting = []

    def _send(self, messages):
        self.waiting += self.grid.push_messages(messages)
        replies = self.grid.pull_messages(self.waiting)
        for reply in replies:
            self.waiting.remove(reply.metadata.reply_to_message_id)
        return replies


class FlowersFleet(Fleet, InMemoryGrid):
    send_and_receive = InMemoryGrid.send_and_receive


class PollDriver(GridDriver):
    """The same on a grid that passes for one of Flower's own, which M22 polls."""

    def start(self, **options):
        self.fleet.__class__ = FlowersFleet
        super().start(**options)


class StartDriver(Driver):
    """`M22MessageStrategy.start`, for one round at a time."""

    def start(self, kind=FedAvg, **options):
        inner = kind(min_train_nodes=1, min_evaluate_nodes=1, min_available_nodes=1)
        self.strategy = m22_flwr.M22MessageStrategy(inner, **options)

    def _train(self, share):
        self.strategy.fraction_train, self.strategy.fraction_evaluate = share, 0.0
        self.result = self._start()
        self.model = from_record(self.result.arrays)
        self.metrics = dict(self.result.train_metrics_clientapp.get(1, {}))

    def _evaluate(self, share):
        self.strategy.fraction_train, self.strategy.fraction_evaluate = 0.0, share
        return self._start()

    def _start(self):
        return self.strategy.start(self.fleet, to_record(self.model), 1, self.timeout)


def weighted_loss(pairs):
    return {"loss": sum(n * each["loss"] for n, each in pairs) / sum(n for n, _ in pairs)}


class ServerDriver(Driver):
    """Flower's `Server`, which calls the proxies that the strategy hands out."""

    def start(self, kind=legacy.FedAvg, server=Server, **options):
        inner = kind(
            min_fit_clients=1,
            min_evaluate_clients=1,
            min_available_clients=1,
            initial_parameters=self._parameters(),
            fit_metrics_aggregation_fn=weighted_loss,
            inplace=False,
        )
        self.strategy, self.clients = m22_flwr.M22Strategy(inner, **options), SimpleClientManager()
        for node in self.fleet.members:
            self.clients.register(GridClientProxy(node, self.fleet, 1))
        self.server = server(client_manager=self.clients, strategy=self.strategy)
        self.server.set_max_workers(1)
        self._initialize()

    def _initialize(self):
        self.server.fit(0, self.timeout)

    def _train(self, share):
        self.strategy.fraction_fit, self.server.strategy = share, self.strategy
        if self.round > 1:
            self.server.parameters = self._parameters()
        parameters, self.metrics, (_, self.failures) = self.server.fit_round(
            self.round, self.timeout
        )
        if parameters:
            self.model = dict(zip(self.model, parameters_to_ndarrays(parameters), strict=True))

    def _evaluate(self, share):
        self.strategy.fraction_evaluate, self.server.strategy = share, self.strategy
        if self.round > 0:
            self.server.parameters = self._parameters()
        return self.server.evaluate_round(self.round, self.timeout)

    def _parameters(self):
        return ndarrays_to_parameters(list(self.model.values()))


class WorkflowDriver(ServerDriver):
    """The steps of `DefaultWorkflow`, which sends by itself and whose errors name no node."""

    def _initialize(self):
        pass

    def _train(self, share):
        self.strategy.fraction_fit, context = share, self._context()
        default_workflows.default_fit_workflow(self.fleet, context)
        arrays = context.state[constant.MAIN_PARAMS_RECORD].to_numpy_ndarrays()
        self.model = dict(zip(self.model, arrays, strict=True))
        self.metrics = {
            n: each[0][1] for n, each in context.history.metrics_distributed_fit.items()
        }

    def _evaluate(self, share):
        self.strategy.fraction_evaluate = share
        default_workflows.default_evaluate_workflow(self.fleet, self._context())

    def _context(self):
        context = LegacyContext(new_context(0), ServerConfig(), self.strategy, self.clients)
        state = context.state
        state[constant.MAIN_CONFIGS_RECORD] = ConfigRecord({constant.Key.CURRENT_ROUND: self.round})
        state[constant.MAIN_PARAMS_RECORD] = to_record(
            {str(place): tensor for place, tensor in enumerate(self.model.values())}
        )
        return context


class OwnMessageStrategy(FedAvg):
    def aggregate_train(self, server_round, replies):
        return super().aggregate_train(server_round, replies)


class OwnLegacyStrategy(legacy.FedAvg):
    def aggregate_fit(self, server_round, results, failures):
        return super().aggregate_fit(server_round, results, failures)


#: For each driver with a strategy: a subclass of FedAvg, to which M22 leaves the averaging.
OWN = {"start": OwnMessageStrategy, "server": OwnLegacyStrategy, "workflow": OwnLegacyStrategy}
GRIDS = {"grid": GridDriver, "push": PushDriver, "poll": PollDriver}
STRATEGIES = {"start": StartDriver, "server": ServerDriver, "workflow": WorkflowDriver}
DRIVERS = GRIDS | STRATEGIES
