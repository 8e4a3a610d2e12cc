"""One run: Flower's own loop, strategy and ClientApp, with all nodes in this process."""

import logging
import random
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import Mod

import m22_flwr
from benchmarks.tasks import methods, training
from benchmarks.tasks.errors import BenchmarkError
from benchmarks.tasks.meter import MeteredGrid, Tally
from benchmarks.tasks.peers.federation import federate_peer
from benchmarks.tasks.results import Result, Round, Run
from benchmarks.tasks.strategies import make_strategy
from benchmarks.tasks.workloads import Workload, make_workload
from m22_flwr import LedgerEntry, M22MessageStrategy
from m22_flwr.arrays import Array as NDArray


def federate(run: Run, *, data_dir: Path, encoder: str, test_every: int = 0) -> Result:
    """Train through all rounds, and test the server's last model.

    If `test_every` is above 0, the test accuracy and loss are also printed at that interval.
    """
    recipe = run.recipe
    workload = make_workload(
        run.task, nodes=recipe.nodes, seed=run.seed, data_dir=data_dir, encoder=encoder
    )
    if methods.is_peer(run.method):
        return federate_peer(run, workload)
    strategy = methods.wrap(make_strategy(run.strategy, recipe, run.server_lr), run.method)
    tallies = [Tally()]
    grid = MeteredGrid(_client_app(workload, run, tallies), recipe.nodes, tallies)

    def after_round(number: int, arrays: ArrayRecord) -> None:
        random.seed(f"{run.seed} {number}")  # Flower samples nodes from this generator.
        if number == 0:
            return
        # What crosses before the first round or after the last counts towards that round.
        if number < recipe.rounds:
            tallies.append(Tally())
        if test_every > 0 and number % test_every == 0:
            accuracy, loss = training.evaluate(workload, _model(arrays))
            print(f"  round {number}: accuracy {accuracy:.2%}, loss {loss:.4f}", flush=True)

    started = time.process_time()
    initial = _record({name: weight.numpy() for name, weight in workload.initial.items()})
    with _warnings_of("flwr.m22") as warnings:
        final = strategy.start(grid, initial, recipe.rounds, evaluate_fn=after_round).arrays
    ledger = list(strategy.ledger) if isinstance(strategy, M22MessageStrategy) else []
    all_unused = bool(ledger) and not any(entry.used for entry in ledger)
    if not final or all_unused:
        raise BenchmarkError(f"No node of {run.name} ever replied. The log above has the cause.")
    accuracy, loss = training.evaluate(workload, _model(final))
    return Result(
        run=run,
        accuracy=accuracy,
        loss=loss,
        values=sum(w.numel() for w in workload.initial.values() if w.is_floating_point()),
        cpu_seconds=round(time.process_time() - started, 1),
        warnings=warnings,
        rounds=[_round(number, tally, ledger) for number, tally in enumerate(tallies, start=1)],
    )


def _client_app(workload: Workload, run: Run, tallies: list[Tally]) -> ClientApp:
    app = ClientApp(mods=_mods(run.method, workload))

    @app.train()
    def train(message: Message, context: Context) -> Message:
        partition = int(context.node_config["partition-id"])
        tallies[-1].trained.add(partition)
        trained = training.train(
            workload,
            run.recipe,
            _model(message.content.array_records["arrays"]),
            seed=run.seed,
            number=int(str(message.content["config"]["server-round"])),
            partition=partition,
        )
        equal_weight = MetricRecord({"num-examples": 1})
        content = RecordDict({"arrays": _record(trained), "metrics": equal_weight})
        return Message(content, reply_to=message)

    return app


def _mods(method: str, workload: Workload) -> list[Mod]:
    if method == methods.PLAIN:
        return []
    if methods.has_base(method):
        return [m22_flwr.M22Mod(base=lambda context: workload.base)]
    return [m22_flwr.m22_mod]


def _round(number: int, tally: Tally, ledger: Sequence[LedgerEntry]) -> Round:
    entries = [entry for entry in ledger if entry.round == number]
    return Round(
        uplink_bytes=tally.uplink_bytes,
        downlink_bytes=tally.downlink_bytes,
        nodes=sorted(tally.trained),
        codecs=sorted({entry.codec for entry in entries}),
        downlinks=dict(Counter(entry.downlink for entry in entries)),
    )


def _record(model: dict[str, NDArray]) -> ArrayRecord:
    return ArrayRecord({name: Array(tensor) for name, tensor in model.items()})


def _model(record: ArrayRecord) -> dict[str, NDArray]:
    return {name: array.numpy() for name, array in record.items()}


@contextmanager
def _warnings_of(name: str) -> Iterator[list[str]]:
    lines: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            lines.append(record.getMessage())
        return True

    logger = logging.getLogger(name)
    logger.addFilter(note)
    try:
        yield lines
    finally:
        logger.removeFilter(note)
