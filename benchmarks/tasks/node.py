"""The ClientApp that trains a task, in this process or on a SuperNode."""

import ctypes
import platform
from collections.abc import Callable, Mapping
from functools import cache

import torch
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable

from benchmarks.tasks.methods import mod_of
from benchmarks.tasks.products import fast_products
from m22_flwr.arrays import Array as NDArray
from m22_flwr.experiment.tasks.training import Trainer

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def client_app(
    trainer_of: Callable[[Context], Trainer], on_training: Callable[[int], None] = lambda _: None
) -> ClientApp:
    """The run config names the `method`. A node evaluates on its share of the test set."""

    def mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        own = mod_of(str(context.run_config["method"]), lambda c: trainer_of(c).workload.base())
        return own(message, context, call_next)

    app = ClientApp(mods=[mod])

    @app.train()
    def train(message: Message, context: Context) -> Message:
        on_training(client := int(context.node_config["partition-id"]))
        state = to_state(message.content.array_records["arrays"])
        number = int(str(message.content["config"]["server-round"]))
        with fast_products():
            trained = trainer_of(context).train(state, client=client, server_round=number)
        metrics = MetricRecord({"num-examples": trained.examples})
        content = RecordDict({"arrays": to_record(trained.state), "metrics": metrics})
        return Message(content, reply_to=message)

    @app.evaluate()
    def evaluate(message: Message, context: Context) -> Message:
        trainer, client = trainer_of(context), int(context.node_config["partition-id"])
        own = list(trainer.workload.test_batches())[client :: trainer.settings.clients]
        weights = trainer.load(to_state(message.content.array_records["arrays"]))
        accuracy, loss = trainer.score(weights, own)
        count = sum(len(labels) for _, labels in own)
        metrics = MetricRecord({"num-examples": count, "accuracy": accuracy, "loss": loss})
        return Message(RecordDict({"metrics": metrics}), reply_to=message)

    return app


def to_record(state: Mapping[str, NDArray]) -> ArrayRecord:
    return ArrayRecord({name: Array(tensor) for name, tensor in state.items()})


def to_state(record: ArrayRecord) -> dict[str, NDArray]:
    return {name: array.numpy() for name, array in record.items()}


def prepare_process() -> None:
    """Use one thread, and have glibc keep freed memory: faulting it in anew slows every step."""
    torch.set_num_threads(1)
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


@cache
def _saved(path: str) -> Trainer:
    prepare_process()
    trainer: Trainer = torch.load(path, mmap=True, weights_only=False)  # It was just written.
    return trainer


#: A SuperNode has its tokenized data and the pretrained weights in the file `trainer`.
app = client_app(lambda context: _saved(str(context.run_config["trainer"])))
