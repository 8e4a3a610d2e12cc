"""One run: Flower's own loop, strategy and ClientApp, with all nodes in this process."""

import logging
import math
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from flwr.app import ArrayRecord
from flwr.serverapp.strategy import Strategy

from benchmarks.common import require
from benchmarks.tasks import methods
from benchmarks.tasks.meter import MeteredGrid, Tally
from benchmarks.tasks.node import client_app, to_record, to_state
from benchmarks.tasks.peers.federation import federate_peer
from benchmarks.tasks.products import fast_products
from benchmarks.tasks.runs import Run
from m22_flwr.codecs import float_count
from m22_flwr.experiment.report.results import FINISHED, PLAIN_CODEC, Result
from m22_flwr.experiment.tasks.models import State
from m22_flwr.experiment.tasks.training import Trainer


def results_of(run: Run, data_dir: Path, test_every: int | None = None) -> list[Result]:
    """Train, and test the server's model after the last round and any `test_every` rounds."""
    trainer, tests = Trainer(settings := run.settings(data_dir)), {}

    def after_round(number: int, state: Callable[[], State]) -> None:
        if number % (test_every or settings.rounds) == 0 or number == settings.rounds:
            with fast_products():
                tests[number] = trainer.evaluate(state())

    with warnings_logged() as warnings:
        if methods.is_peer(run.method):
            tallies = federate_peer(run, trainer, after_round)
        else:
            tallies = federate(trainer, run.flower_strategy(settings), run.method, after_round)
    return [
        Result(
            *(run.label, run.method, run.seed, FINISHED, number),
            *tests.get(number, (math.nan, math.nan)),
            uplink_bytes=tally.uplink_bytes,
            replies=len(tally.trained),
            float_values=float_count(trainer.workload.initial()),
            codec=PLAIN_CODEC if run.method == methods.PLAIN else run.method,
            setup=run.label,
            downlink_bytes=tally.downlink_bytes,
            warnings=len(warnings),
        )
        for number, tally in enumerate(tallies, start=1)
    ]


def federate(
    trainer: Trainer,
    strategy: Strategy,
    method: str,
    after_round: Callable[[int, Callable[[], State]], None],
) -> list[Tally]:
    """What crosses before the first round or after the last counts towards that round."""
    settings, tallies = trainer.settings, [Tally()]

    def between_rounds(number: int, arrays: ArrayRecord) -> None:
        random.seed(f"{settings.seed} {number}")  # Flower samples nodes from this generator.
        if number:
            after_round(number, lambda: to_state(arrays))
        if 0 < number < settings.rounds:
            tallies.append(Tally())

    app = client_app(lambda _: trainer, lambda client: tallies[-1].trained.add(client))
    grid = MeteredGrid(app, settings.clients, tallies, {"method": method})
    strategy, initial = methods.wrap(strategy, method), to_record(trainer.workload.initial())
    final = strategy.start(grid, initial, settings.rounds, evaluate_fn=between_rounds).arrays
    is_used = [entry.used for entry in getattr(strategy, "ledger", ())]
    require(final and any(is_used or [True]), "No node ever replied. The log above has the cause.")
    return tallies


@contextmanager
def warnings_logged() -> Iterator[list[str]]:
    """Those of M22, in this block."""
    lines: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        lines.extend([record.getMessage()] * (record.levelno >= logging.WARNING))
        return True

    logging.getLogger("flwr.m22").addFilter(note)
    try:
        yield lines
    finally:
        logging.getLogger("flwr.m22").removeFilter(note)
