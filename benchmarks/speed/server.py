"""Time a server's rounds, on a grid whose nodes run in other processes."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context
from typing import Any

from flwr.app import ArrayRecord
from flwr.serverapp.strategy import Strategy

from benchmarks.common import require, use_threads
from benchmarks.speed.remote import RemoteGrid
from benchmarks.tasks.methods import wrap
from m22_flwr import LedgerEntry


def serve(
    grid: RemoteGrid, strategy: Strategy, method: str, model: ArrayRecord, rounds: int
) -> tuple[list[float], list[LedgerEntry]]:
    """Each round's CPU seconds, less those of the transport, and the ledger."""
    clock: list[float] = []
    strategy = wrap(strategy, method)
    with grid:
        strategy.start(
            grid,
            model,
            rounds,
            evaluate_fn=lambda *_: clock.append(time.process_time() - grid.seconds),
        )
    ledger = list(getattr(strategy, "ledger", []))
    require(all(entry.used for entry in ledger), "A reply was not used. The log has the cause.")
    return [round(end - start, 3) for start, end in pairwise(clock)], ledger


def bytes_a_node(ledger: list[LedgerEntry], nodes: int) -> dict[str, list[int]]:
    """Those of one node in each round."""
    up, down = [e.payload_bytes for e in ledger], [e.downlink_bytes for e in ledger]
    return {"bytes_up_a_node": up[::nodes], "bytes_down_a_node": down[::nodes]}


def afresh(work: Callable[..., dict[str, Any]], *arguments: object) -> dict[str, Any]:
    """Call `work` on one thread of a new process, which holds no memory that others have freed."""
    use_threads(1)
    with ProcessPoolExecutor(1, get_context("spawn"), use_threads, (1,)) as process:
        return process.submit(work, *arguments).result()
