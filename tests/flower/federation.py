"""A federation in one process: Flower's own loops, ClientApps and serialisation, on a toy task."""

import random
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace

import ml_dtypes
import numpy as np
from flwr.app import Array, ArrayRecord, Context, Error, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays, serde
from flwr.common.constant import ErrorCode
from flwr.server import LegacyContext, ServerConfig
from flwr.server import strategy as legacy
from flwr.server.workflow import DefaultWorkflow
from flwr.server.workflow.constant import MAIN_PARAMS_RECORD
from flwr.serverapp import strategy as message

import m22_flwr
from m22_flwr import M22Plus

APIS = ("message", "legacy-client", "legacy-mod")
#: A fixed rate with error feedback. Named alone, it leaves the downlink plain.
LOW_RATE = M22Plus(rate=0.3)

_rng = np.random.default_rng(0)
_TRUTH = _rng.normal(size=(128, 4)) @ _rng.normal(size=(4, 96)) / 20
_INPUTS = _rng.normal(size=(8, 256, 128))


def initial_model():
    """A linear map, to be fitted by least squares."""
    return {"weight": np.zeros((128, 96), np.float32), "bias": np.zeros(96, np.float32)}


def loss(model):
    """The expected squared error: 1 for the initial model, 0 for the truth."""
    error = np.sum((model["weight"] - _TRUTH) ** 2) + np.sum(model["bias"] ** 2)
    return float(error / np.sum(_TRUTH**2))


def gradient_step(model, node, config):
    """One step on this node's own inputs."""
    inputs = _INPUTS[node % len(_INPUTS)]
    error = (inputs @ (model["weight"] - _TRUTH) + model["bias"]) / len(inputs)
    return {
        "weight": (model["weight"] - 0.3 * inputs.T @ error).astype(np.float32),
        "bias": (model["bias"] - 0.3 * error.sum(axis=0)).astype(np.float32),
    }


def to_record(model):
    return ArrayRecord({name: Array(np.asarray(tensor)) for name, tensor in model.items()})


def from_record(record):
    return {name: array.numpy() for name, array in record.items()}


def typed(tensor):
    """NumPy's file format, and so Flower, turns bfloat16 into pairs of bytes."""
    return tensor.view(ml_dtypes.bfloat16) if tensor.dtype.kind == "V" else tensor


def new_context(node=1, config=None):
    return Context(1, node, dict(config or {}), RecordDict(), {})


def transported(message):
    return serde.message_from_proto(serde.message_to_proto(message))


@dataclass
class Node:
    """`train(model, node, config)` gives the reply. `link(reply, round)` may change or lose it."""

    train: Callable = gradient_step
    m22: bool = True
    config: dict = field(default_factory=dict)
    mods: tuple = ()
    link: Callable = lambda reply, number: reply
    examples: float = 10
    #: What it was given to evaluate, in order.
    evaluated: list = field(default_factory=list)


class _Client(NumPyClient):
    def __init__(self, node, node_id, names):
        self.node, self.node_id, self.names = node, node_id, names

    def fit(self, parameters, config):
        model = dict(zip(self.names, parameters, strict=False))
        trained = self.node.train(model, self.node_id, config)
        return list(trained.values()), self.node.examples, {"train_loss": 1.0}

    def evaluate(self, parameters, config):
        self.node.evaluated.append(dict(zip(self.names, parameters, strict=False)))
        return 1.0, self.node.examples, {}


class Federation:
    """Nodes 1, 2, ... and the grid that reaches them. It records what crossed it."""

    run = SimpleNamespace(run_id=1)

    def __init__(self, api, nodes):
        self.api = api
        self.nodes = dict(enumerate(nodes, start=1))
        self.contexts = {i: new_context(i, node.config) for i, node in self.nodes.items()}
        self.strategies = message if api == "message" else legacy
        self.before_round = lambda number: None
        self.round = 0
        self.arrived = {}
        self.names = []
        #: The names of a nameless reply, where they are not those of the model.
        self.reply_names = []
        #: For each message: its round, its node, its type, and the bytes of each of its arrays.
        self.sent = []
        self._named_round = None

    def fedavg(self, cls=None, **options):
        """FedAvg or a subclass, training on every node that is connected."""
        if self.api == "message":
            sampling = {"fraction_evaluate": 0.0, "min_train_nodes": 1, "min_available_nodes": 1}
        else:
            sampling = {"fraction_evaluate": 0.0, "min_fit_clients": 1, "min_available_clients": 1}
            sampling["min_evaluate_clients"] = 1
        return (cls or self.strategies.FedAvg)(**sampling | options)

    def wrap(self, strategy=None, **options):
        wrapper = m22_flwr.M22MessageStrategy if self.api == "message" else m22_flwr.M22Strategy
        return wrapper(strategy or self.fedavg(), **options)

    def train(self, strategy, rounds=1, model=None, fit_workflow=None):
        """The global model after `rounds` rounds. Sampling and noise are seeded."""
        model = initial_model() if model is None else model
        self.names, self.round, self._named_round = list(model), 0, None
        random.seed(0)
        np.random.seed(0)
        if self.api == "message":
            return from_record(strategy.start(self, to_record(model), rounds).arrays)
        innermost = strategy
        while hasattr(innermost, "strategy"):
            innermost = innermost.strategy
        innermost.initial_parameters = ndarrays_to_parameters(list(model.values()))
        context = LegacyContext(new_context(0), ServerConfig(num_rounds=rounds), strategy)
        DefaultWorkflow(fit_workflow)(self, context)
        return dict(
            zip(self.names, context.state[MAIN_PARAMS_RECORD].to_numpy_ndarrays(), strict=False)
        )

    def get_node_ids(self):
        return list(self.nodes)

    def send_and_receive(self, messages, timeout=None):
        messages = sorted(messages, key=lambda message: message.metadata.dst_node_id)
        if messages and messages[0].metadata.message_type.startswith("train"):
            config = messages[0].content.config_records.get("config", {})
            named = messages[0].metadata.group_id or config.get("server-round")
            if named is None or named != self._named_round:  # Not a second try.
                self.round, self._named_round = self.round + 1, named
                self.before_round(self.round)
        for sent in messages:
            sent.metadata.__dict__["_message_id"] = uuid.uuid4().hex  # As Flower's grids do.
            about, sizes = sent.metadata, [len(array.data) for array in arrays_of(sent)]
            self.sent.append((self.round, about.dst_node_id, about.message_type, sizes))
        replies = [self._deliver(transported(message)) for message in messages]
        return [reply for reply in replies if reply is not None]

    def client_app(self, node_id):
        node = self.nodes[node_id]
        mods = [m22_flwr.m22_mod] * (node.m22 and self.api != "legacy-client") + list(node.mods)
        if self.api != "message":

            def client_fn(context: Context):
                client = _Client(node, node_id, self.names)
                if node.m22 and self.api == "legacy-client":
                    client = m22_flwr.M22Client(client, context)
                return client.to_client()

            return ClientApp(client_fn, mods=mods)

        app = ClientApp(mods=mods)

        @app.train()
        def train(message, context):
            model, config = from_record(message.content["arrays"]), message.content["config"]
            arrays = to_record(node.train(model, node_id, dict(config)))
            metrics = MetricRecord({"num-examples": node.examples, "train_loss": 1.0})
            return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)

        @app.evaluate()
        def evaluate(message, context):
            node.evaluated.append(from_record(message.content["arrays"]))
            metrics = MetricRecord({"num-examples": node.examples, "loss": 1.0})
            return Message(RecordDict({"metrics": metrics}), reply_to=message)

        return app

    def _deliver(self, message):
        node_id = message.metadata.dst_node_id
        context = self.contexts[node_id]
        try:
            reply = self.client_app(node_id)(message, context)
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            reply = Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, reason), reply_to=message)
        self.contexts[node_id] = serde.context_from_proto(serde.context_to_proto(context))
        reply = self.nodes[node_id].link(transported(reply), self.round)
        if reply is not None and reply.has_content() and arrays_of(reply):
            self.arrived[self.round, node_id] = [array.data for array in arrays_of(reply)]
        return reply


class Watched:
    """A node's training that notes each model it starts from, and each that it returns."""

    def __init__(self, train=gradient_step):
        self.train, self.starts, self.ends = train, [], []

    def __call__(self, model, node, config):
        self.starts.append({name: tensor.copy() for name, tensor in model.items()})
        self.ends.append(self.train(model, node, config))
        return self.ends[-1]


def recording(federation, seen, step=lambda replies: None, **options):
    """A strategy that adds each reply's model to `seen`, and adopts `step` of a round's replies."""

    class Recording(federation.strategies.FedAvg):
        def aggregate_train(self, server_round, replies):
            models = [from_record(r.content["arrays"]) for r in replies if r.has_content()]
            seen.extend(models)
            model = step(models) if models else None
            return model and to_record(model), None

        def aggregate_fit(self, server_round, results, failures):
            arrays = (parameters_to_ndarrays(result.parameters) for _, result in results)
            models = [
                dict(zip(federation.reply_names or federation.names, a, strict=False))
                for a in arrays
            ]
            seen.extend(models)
            model = step(models) if models else None
            return model and ndarrays_to_parameters(list(model.values())), {}

    return federation.fedavg(Recording, **options)


def mean(models):
    return {name: np.mean([model[name] for model in models], axis=0) for name in models[0]}


def distance(model, other):
    """The energy of the difference, over that of `other`."""
    error = sum(np.sum((model[name] - tensor) ** 2.0) for name, tensor in other.items())
    return float(error / sum(np.sum(tensor**2.0) for tensor in other.values()))


def counted(monkeypatch, owner, name):
    """The calls of a class method, as a list that grows."""
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, staticmethod(lambda *a: calls.append(a) or function(*a)))
    return calls


def arrays_of(message):
    return [array for record in message.content.array_records.values() for array in record.values()]


def statuses(strategy, number=None):
    """Each node's status in a round, by default the last."""
    number = number or strategy.ledger[-1].round
    return {entry.node: entry.status for entry in strategy.ledger if entry.round == number}


def entry_of(strategy, number, node):
    (entry,) = [entry for entry in strategy.ledger if (entry.round, entry.node) == (number, node)]
    return entry


def assert_same(model, expected):
    """The same names, order, shapes, dtypes and values."""
    assert list(model) == list(expected)
    for name, tensor in expected.items():
        np.testing.assert_array_equal(model[name], tensor, err_msg=name, strict=True)


def directed(rng, shape, strength=0.5):
    """Values of variance 1, with this share of it in a few directions, as training's steps have."""
    rank = 4
    strong = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    white = rng.standard_normal(shape, "f4")
    return ((strength / rank) ** 0.5 * strong + (1 - strength) ** 0.5 * white).astype("f4")
