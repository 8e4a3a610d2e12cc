"""Nodes behind a grid that counts every byte and can lose any message, and each way to drive it."""

import itertools
import random
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
from flwr.app import ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import Context, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.common.constant import ErrorCode
from flwr.server import LegacyContext, Server, ServerConfig, SimpleClientManager
from flwr.server import strategy as legacy
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.workflow import constant, default_workflows
from flwr.serverapp.strategy import FedAvg

import m22_flwr
from m22_flwr.flower import wire
from tests.flower.federation import arrays_of, from_record, new_context, to_record, transported

_rng = np.random.default_rng(0)
#: Just large enough for the server to ask nodes for their base.
PRETRAINED = {
    "frozen": _rng.normal(0, 0.1, (128, 96)).astype("f4"),
    "weight": _rng.normal(0, 0.1, (64, 64)).astype("f4"),
    "bias": _rng.normal(0, 0.1, 64).astype("f4"),
}


def tune(model, node, job):
    """A step of about 4% of the energy, mostly the same on all nodes. One tensor is frozen."""
    shared, own = np.random.default_rng(job), np.random.default_rng([job, node])
    tuned = dict(model)
    for name in ("weight", "bias"):
        shape = model[name].shape
        step = shared.normal(0, 0.02, shape) + own.normal(0, 0.005, shape)
        tuned[name] = (model[name] + step).astype(model[name].dtype)
    return tuned


@dataclass
class Member:
    """A node. `library` is its release of M22, or None."""

    library: object = m22_flwr
    base: object = None
    #: On the `Strategy` API: `M22Client` in place of the mod.
    wraps_client: bool = False
    config: dict = field(default_factory=dict)
    train: object = tune
    #: The arrays of its reply to evaluation or a query, on the Message API.
    echo: object = None
    examples: int = 10
    outer_mods: tuple = ()
    #: Whether its handlers raise.
    fails: bool = False
    #: What becomes of its next messages, one each. `Fleet.push_messages` has the choices.
    faults: list = field(default_factory=list)
    #: How long a message takes.
    seconds: float = 0.0


@dataclass(frozen=True)
class Call:
    """A handler that was given a model."""

    job: int
    node: int
    model: dict
    config: dict


class Clock:
    """Stands in for the module `time`."""

    now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


class Fleet:
    """The grid of nodes 1, 2, ... A *job* is one message to each node, with all its tries."""

    run = SimpleNamespace(run_id=1)

    def __init__(self, members, clock=None):
        self.members, self.clock = dict(enumerate(members, start=1)), clock or Clock()
        self.contexts = {node: new_context(node, m.config) for node, m in self.members.items()}
        self.up = self.down = self.job = 0
        self.calls, self.sent, self.timeouts, self.names = [], [], [], []
        self._replies, self._ids = {}, itertools.count()

    def get_node_ids(self):
        return list(self.members)

    def restart(self, node):
        self.contexts[node] = new_context(node, self.members[node].config)

    def calls_of(self, node, job=None):
        return [call for call in self.calls if (call.node, call.job) == (node, job or self.job)]

    def push_messages(self, messages):
        ids = []
        for message in messages:
            ids.append(key := f"id{next(self._ids)}")
            vars(message.metadata)["_message_id"] = key
            message, node = transported(message), message.metadata.dst_node_id
            self.sent.append(transported(message))
            self.down += sum(len(array.data) for array in arrays_of(message))
            member = self.members[node]
            fault = member.faults.pop(0) if member.faults else None
            if fault == "restart":
                self.restart(node)
            if fault == "damaged blob" and wire.key_of(message.content, wire.MODEL_STYPE):
                arrays_of(message)[0].data = arrays_of(message)[0].data[:-1]
            if fault == "lost message":
                continue
            reply = self._handle(node, message)
            if fault != "lost reply":
                delay = 10_000 if fault == "late reply" else member.seconds
                self._replies[key] = self.clock.now + delay, transported(reply)
        return ids

    def pull_messages(self, message_ids):
        due = {key for key, (ready, _) in self._replies.items() if ready <= self.clock.now}
        replies = [self._replies.pop(key)[1] for key in message_ids if key in due]
        self.up += sum(
            len(a.data) for each in replies if each.has_content() for a in arrays_of(each)
        )
        return replies

    def send_and_receive(self, messages, timeout=None):
        """Waits for the slowest reply that comes in time. A lost one costs no time."""
        self.timeouts.append(timeout)
        ids = self.push_messages(messages)
        ready = [self._replies[key][0] for key in ids if key in self._replies]
        end = self.clock.now + (timeout or 3600)
        self.clock.now = max([each for each in ready if each <= end], default=self.clock.now)
        return self.pull_messages(ids)

    def _handle(self, node, message):
        is_legacy = any(key.startswith(("fitins", "evaluateins")) for key in message.content)
        app = self._legacy_app(node) if is_legacy else self._app(node)
        try:
            return app(message, self.contexts[node])
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            return Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, reason), reply_to=message)

    def _note(self, node, model, config):
        job = config.get("job", self.job)
        self.calls.append(Call(job, node, {n: t.copy() for n, t in model.items()}, dict(config)))
        if self.members[node].fails:
            raise RuntimeError(f"node {node} is out of memory")
        return job

    @staticmethod
    def _mods(member):
        if member.library is None:
            return [*member.outer_mods]
        mod = member.library.M22Mod(base=member.base) if member.base else member.library.m22_mod
        return [*member.outer_mods, mod]

    def _app(self, node):
        member = self.members[node]

        def handler(message, context):
            model = from_record(message.content["arrays"])
            job = self._note(node, model, message.content["config"])
            metrics = MetricRecord({"num-examples": member.examples, "loss": float(node)})
            content = RecordDict({"metrics": metrics})
            if message.metadata.message_type == "train":
                content["arrays"] = to_record(member.train(model, node, job))
            elif member.echo:
                content["arrays"] = to_record(member.echo(model))
            return Message(content, reply_to=message)

        app = ClientApp(mods=self._mods(member))
        for register in (app.train, app.evaluate, app.query):
            register()(handler)
        return app

    def _legacy_app(self, node):
        fleet, member = self, self.members[node]

        class Client(NumPyClient):
            def fit(self, parameters, config):
                model = dict(zip(fleet.names, parameters, strict=True))
                trained = member.train(model, node, fleet._note(node, model, config))
                return list(trained.values()), member.examples, {"loss": float(node)}

            def evaluate(self, parameters, config):
                fleet._note(node, dict(zip(fleet.names, parameters, strict=True)), config)
                return float(node), member.examples, {}

        wraps = member.library and member.wraps_client
        base = {"base": member.base} if member.base else {}

        def client_fn(context: Context):
            client = member.library.M22Client(Client(), context, **base) if wraps else Client()
            return client.to_client()

        return ClientApp(client_fn, mods=member.outer_mods if wraps else self._mods(member))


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


class PollDriver(GridDriver):
    """The same on a grid that passes for one of Flower's own, which M22 polls."""

    def start(self, **options):
        def send_and_receive(messages, timeout=None):
            return Fleet.send_and_receive(self.fleet, messages, timeout)

        send_and_receive.__module__ = "flwr.serverapp.grid"
        self.fleet.send_and_receive = send_and_receive
        super().start(**options)


class StartDriver(Driver):
    """`M22MessageStrategy.start`, for one round at a time."""

    def start(self, library=m22_flwr, kind=FedAvg, **options):
        inner = kind(min_train_nodes=1, min_evaluate_nodes=1, min_available_nodes=1)
        self.strategy = library.M22MessageStrategy(inner, **options)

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

    def start(self, library=m22_flwr, kind=legacy.FedAvg, server=Server, **options):
        inner = kind(
            min_fit_clients=1,
            min_evaluate_clients=1,
            min_available_clients=1,
            initial_parameters=self._parameters(),
            fit_metrics_aggregation_fn=weighted_loss,
            inplace=False,
        )
        self.strategy, self.clients = library.M22Strategy(inner, **options), SimpleClientManager()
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


GRIDS = {"grid": GridDriver, "push": PushDriver, "poll": PollDriver}
STRATEGIES = {"start": StartDriver, "server": ServerDriver, "workflow": WorkflowDriver}
DRIVERS = GRIDS | STRATEGIES
