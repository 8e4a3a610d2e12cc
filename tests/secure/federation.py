"""Flower's own workflows, mods and serialisation in one process, with made-up updates."""

import random
import uuid
from types import SimpleNamespace

import numpy as np
from flwr.app import Context, Error, Message, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters, serde
from flwr.common.constant import ErrorCode
from flwr.server import LegacyContext, ServerConfig
from flwr.server.strategy import FedAvg
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.server.workflow.constant import MAIN_PARAMS_RECORD

from m22_flwr import Adaptive, M22SecAggWorkflow, M22Strategy, m22_secagg_mod

RECORD = "secaggplus_configs"
COLLECT = "collect_masked_vectors"


def initial_model(rows=128):
    weight = np.random.default_rng(0).normal(size=(rows, 160)).astype(np.float32)
    return [weight, np.zeros(160, np.float32)]


def update(node, number, like, size=0.01):
    """Half of its energy is common to all nodes."""
    common, own = np.random.default_rng(number), np.random.default_rng([number, node])
    return [
        (size * (common.normal(size=t.shape) + own.normal(size=t.shape))).astype(np.float32)
        for t in like
    ]


def step(model, node, number, size=0.01):
    return [t + u for t, u in zip(model, update(node, number, model, size), strict=True)]


def noise(found, true):
    return float(np.sum((found - true) ** 2) / np.sum(true**2))


def secure_workflow(**options):
    return SecAggPlusWorkflow(3, 2, **{"max_weight": 10.0} | options)


def stage_of(message):
    return message.content.config_records.get(RECORD, {}).get("stage")


def _transported(message):
    return serde.message_from_proto(serde.message_to_proto(message))


class _Client(NumPyClient):
    def __init__(self, federation, node):
        self.federation, self.node = federation, node

    def get_parameters(self, config):
        return self.federation.models[0]

    def fit(self, parameters, config):
        federation = self.federation
        federation.trainings.append((config["round"], self.node))
        trained = federation.step(parameters, self.node, config["round"])
        return trained, federation.weights[self.node - 1], {"loss": 1.0}

    def evaluate(self, parameters, config):
        return float(np.mean(parameters[0] ** 2)), 1, {}


class Federation:
    """Nodes 1, 2, ... and the grid that reaches them. It records what crossed it."""

    run = SimpleNamespace(run_id=1)

    def __init__(self, step=step, weights=(10, 10, 10), mods=(m22_secagg_mod,), model=None):
        self.step, self.weights = step, weights
        self.contexts = {n: Context(1, n, {}, RecordDict(), {}) for n in range(1, len(weights) + 1)}
        self.app = ClientApp(lambda c: _Client(self, c.node_id).to_client(), mods=list(mods))
        #: `link(message, reply)` may change a reply, or lose it by giving None.
        self.link = lambda message, reply: reply
        #: The server's model at the start, and after each round.
        self.models = [initial_model() if model is None else model]
        self.trainings, self.crossed = [], []

    def fedavg(self, kind=FedAvg, **options):
        def keep(number, model, config):
            self.models[number:] = [model]

        defaults = {
            "fraction_evaluate": 0.0,
            "min_available_clients": len(self.contexts),
            "on_fit_config_fn": lambda number: {"round": number},
            "evaluate_fn": keep,
            "fit_metrics_aggregation_fn": lambda metrics: {"replies": len(metrics)},
            "initial_parameters": ndarrays_to_parameters(self.models[0]),
        }
        return kind(**defaults | options)

    def wrap(self, strategy=None, **options):
        settings = {"codec": Adaptive(), "downlink": Adaptive()} | options
        return M22Strategy(strategy or self.fedavg(), **settings)

    def train(self, rounds=1, strategy=None, workflow="m22"):
        """The last model. Sampling and rounding are seeded."""
        random.seed(0)
        np.random.seed(0)
        self.strategy = strategy or self.wrap()
        workflow = M22SecAggWorkflow(secure_workflow()) if workflow == "m22" else workflow
        context = Context(1, 0, {}, RecordDict(), {})
        context = LegacyContext(context, ServerConfig(rounds), self.strategy)
        self.history = context.history
        DefaultWorkflow(workflow)(self, context)
        return context.state[MAIN_PARAMS_RECORD].to_numpy_ndarrays()

    def moved(self, number, tensor=0):
        return self.models[number][tensor] - self.models[number - 1][tensor]

    def mean_update(self, number, nodes=None, size=0.01, tensor=0):
        nodes = nodes or list(self.contexts)
        updates = [update(node, number, self.models[0], size)[tensor] for node in nodes]
        return np.average(updates, axis=0, weights=[self.weights[node - 1] for node in nodes])

    def get_node_ids(self):
        return list(self.contexts)

    def send_and_receive(self, messages, timeout=None):
        messages = sorted(messages, key=lambda message: message.metadata.dst_node_id)
        replies = [self.link(message, self.deliver(message)) for message in messages]
        return [reply for reply in replies if reply is not None]

    def deliver(self, message):
        vars(message.metadata)["_message_id"] = uuid.uuid4().hex
        try:
            reply = self.app(_transported(message), self.contexts[message.metadata.dst_node_id])
        except Exception as error:
            code = ErrorCode.CLIENT_APP_RAISED_EXCEPTION
            reply = Message(Error(code, f"{type(error).__name__}: {error}"), reply_to=message)
        self.crossed.append((_transported(message), _transported(reply)))
        return _transported(reply)

    def replies(self, stage):
        return [reply for message, reply in self.crossed if stage_of(message) == stage]
