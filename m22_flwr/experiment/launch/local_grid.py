"""A Flower grid whose nodes all run in this process, one after another."""

import logging
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterable, Mapping
from contextlib import suppress

from flwr.app import ArrayRecord, ConfigRecord, Context, Error, Message, MetricRecord, RecordDict
from flwr.app.message import make_message
from flwr.clientapp import ClientApp
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.serverapp import Grid
from flwr.supercore.run import Run

from m22_flwr.errors import SettingsError
from m22_flwr.flower.node.state import FOLDER_KEY

_RUN_ID = 1
_FIRST_NODE = SUPERLINK_NODE_ID + 1

logger = logging.getLogger("flwr")


class LocalGrid(Grid):
    """Runs a real `ClientApp` for each of `nodes` nodes, without Ray or a socket.

    Messages are handled in the order given, so a run can be repeated exactly. Node ids ascend with
    the `partition-id`. As in deployment, a node keeps its state even if its handler raises.

    Args:
        app: The app of every node.
        nodes: How many nodes are connected.
        run_config: What each node finds in `Context.run_config`.
    """

    def __init__(
        self,
        app: ClientApp,
        nodes: int,
        run_config: Mapping[str, bool | float | int | str] | None = None,
    ) -> None:
        if nodes < 1:
            raise SettingsError(f"A grid needs at least one node, not {nodes!r}.")
        self._app = app
        # The server of the `Strategy` API sends from threads, and nodes share torch's generator.
        self._one_node = threading.Lock()
        self._replies: dict[str, Message] = {}
        # Grids share their ids, so each keeps its nodes' large state in a folder of its own.
        folder = tempfile.mkdtemp(prefix="m22-state-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        #: Each node's context, by node id.
        self.contexts = {
            node: Context(
                run_id=_RUN_ID,
                node_id=node,
                node_config={
                    "partition-id": partition,
                    "num-partitions": nodes,
                    FOLDER_KEY: folder,
                },
                state=RecordDict(),
                run_config=dict(run_config or {}),
            )
            for partition, node in enumerate(range(_FIRST_NODE, _FIRST_NODE + nodes))
        }
        self.set_run(Run.create_empty(_RUN_ID))

    def set_run(self, run: Run) -> None:
        """Make `run` the one to which new messages and all contexts belong."""
        self._run = run
        for context in self.contexts.values():
            context.run_id = run.run_id
        _identify_as_server(run.run_id)

    @property
    def run(self) -> Run:
        """The current run."""
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        """A message for one node."""
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> list[int]:
        """All nodes, in the order of their partitions."""
        return list(self.contexts)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        """Have the nodes handle the messages now, and return the ids under which replies wait."""
        ids = []
        for message in messages:
            ids.append(_give_id(message))
            reply = self._deliver(message)
            _give_id(reply)
            self._replies[ids[-1]] = reply
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        """The replies to these messages. Each can be pulled once."""
        return [self._replies.pop(key) for key in message_ids if key in self._replies]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        """One reply for each message. No node is ever late, so `timeout` has no effect."""
        return self.pull_messages(self.push_messages(messages))

    def _deliver(self, message: Message) -> Message:
        node = message.metadata.dst_node_id
        if node not in self.contexts:
            error = Error(ErrorCode.NODE_UNAVAILABLE, f"This grid has no node {node}.")
            return Message(error, reply_to=message)
        try:
            with self._one_node:
                return _detached(self._app(_detached(message), self.contexts[node]))
        except Exception as raised:
            logger.exception("The ClientApp of node %d raised an exception", node)
            error = Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, f"{type(raised)}:<'{raised}'>")
            return Message(error, reply_to=message)


def _identify_as_server(run_id: int) -> None:
    """Set the identity without which Flower makes no message, where this Flower has one."""
    with suppress(ImportError):
        from flwr.supercore.task_identity import TaskIdentity

        TaskIdentity.run_id, TaskIdentity.node_id = run_id, SUPERLINK_NODE_ID
        TaskIdentity.task_id = 1


def _give_id(message: Message) -> str:
    """Flower's own grids set the id in the same way: it has no setter."""
    key = vars(message.metadata)["_message_id"] = uuid.uuid4().hex
    return key


def _detached(message: Message) -> Message:
    """The message with records of its own, as after transport. The arrays' bytes are shared.

    A strategy gives all nodes one content, and a handler may change what it receives.
    """
    if message.has_error():
        return message
    content = RecordDict()
    for key, record in message.content.items():
        if isinstance(record, ArrayRecord):
            content[key] = ArrayRecord(dict(record))
        elif isinstance(record, MetricRecord):
            content[key] = MetricRecord(dict(record))
        else:
            content[key] = ConfigRecord(dict(record))
    return make_message(message.metadata, content)
