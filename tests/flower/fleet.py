"""Nodes behind a grid that counts every byte and can lose any message."""

import itertools
from collections import Counter
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
from flwr.app import Error, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import Context
from flwr.common.constant import ErrorCode

import m22_flwr
from m22_flwr.bitstream.container import unpack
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
    """A node."""

    m22: bool = True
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
    #: The SuperLink then gives its messages an empty id.
    has_left: bool = False
    #: How long a message takes.
    seconds: float = 0.0


@dataclass(frozen=True)
class Call:
    """A handler that was given a model."""

    job: int
    node: int
    model: dict
    config: dict


def has_blob(message):
    """Whether its model is compressed."""
    return wire.key_of(message.content, wire.MODEL_STYPE) is not None


def _is_sketched(reply):
    arrays = arrays_of(reply) if reply.has_content() else []
    return any(each.stype == wire.PAYLOAD_STYPE and unpack(each.data).sketch for each in arrays)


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
        self.up_by_node, self.down_by_node = Counter(), Counter()
        self.calls, self.sent, self.timeouts, self.names = [], [], [], []
        #: The jobs to which some reply was sketched.
        self.sketched_jobs = set()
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
            has_left = self.members[message.metadata.dst_node_id].has_left
            ids.append(key := "" if has_left else f"id{next(self._ids)}")
            if has_left:
                continue
            vars(message.metadata).update(_message_id=key, _run_id=self.run.run_id)
            message, node = transported(message), message.metadata.dst_node_id
            self.sent.append(transported(message))
            self.down += (size := sum(len(array.data) for array in arrays_of(message)))
            self.down_by_node[node] += size
            member = self.members[node]
            fault = member.faults.pop(0) if member.faults else None
            if fault == "restart":
                self.restart(node)
            if fault == "damaged blob" and has_blob(message):
                arrays_of(message)[0].data = arrays_of(message)[0].data[:-1]
            if fault == "lost message":
                continue
            reply = self._handle(node, message)
            if _is_sketched(reply):
                self.sketched_jobs.add(self.job)
            if fault != "lost reply":
                delay = 10_000 if fault == "late reply" else member.seconds
                self._replies[key] = self.clock.now + delay, transported(reply)
        return ids

    def pull_messages(self, message_ids):
        due = {key for key, (ready, _) in self._replies.items() if ready <= self.clock.now}
        replies = [self._replies.pop(key)[1] for key in message_ids if key in due]
        for reply in filter(Message.has_content, replies):
            self.up += (size := sum(len(array.data) for array in arrays_of(reply)))
            self.up_by_node[reply.metadata.src_node_id] += size
        return replies

    def send_and_receive(self, messages, timeout=None):
        """Waits for the slowest reply that comes in time. A lost one costs no time."""
        if not (messages := list(messages)):
            return []
        timeout = timeout or min(messages[0].metadata.ttl, 3600)  # Flower's proxy sets only that.
        self.timeouts.append(timeout)
        ids = self.push_messages(messages)
        ready = [self._replies[key][0] for key in ids if key in self._replies]
        end = self.clock.now + timeout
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
        if not member.m22:
            return [*member.outer_mods]
        mod = m22_flwr.M22Mod(base=member.base) if member.base else m22_flwr.m22_mod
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

        wraps = member.m22 and member.wraps_client
        base = {"base": member.base} if member.base else {}

        def client_fn(context: Context):
            client = m22_flwr.M22Client(Client(), context, **base) if wraps else Client()
            return client.to_client()

        return ClientApp(client_fn, mods=member.outer_mods if wraps else self._mods(member))
