"""What the paper's codec costs a client's `fit` and a server's round, beside NNCodec.

Flower's own `Server` runs rounds with two clients in this process: plain, and through `M22Strategy`
and `M22Client`. A client does not train. It adds a real, stored update, and the time for that is
taken off the clock. NNCodec only encodes and decodes that update's weights, at 0.3 bits a value.
Times are CPU times on one thread.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from flwr.app import Context, RecordDict
from flwr.client import NumPyClient
from flwr.common import FitIns, FitRes, NDArrays, Scalar, ndarrays_to_parameters
from flwr.server import Server, SimpleClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg, Strategy

from benchmarks.common import command, require, save, use_threads
from benchmarks.publish.speed import RESULTS, paper_round
from benchmarks.speed.contenders import RATE, peers_for, timed
from benchmarks.speed.updates import CACHE, IMAGES, load_weights, update_file
from m22_flwr import M22, M22Client, M22Strategy
from m22_flwr.arrays import Tensors
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks.workloads import workload_of

#: At the rate of the other benchmarks, and at the paper's main setting.
CODECS = {"rate=0.3": M22(m=2, bits=1, rate=RATE), "keep=0.6": M22(m=2, bits=1, keep=0.6)}
CLIENTS = 2


class Clock:
    """Sums CPU seconds by the name of what took them."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        started = time.process_time()
        yield
        self.seconds[name] += time.process_time() - started


class StoredUpdate(NumPyClient):
    """Adds the same update to every model."""

    def __init__(self, update: NDArrays, clock: Clock) -> None:
        self._update, self._clock = update, clock

    def fit(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        with self._clock.timing("training"):
            trained = [np.asarray(x + u) for x, u in zip(parameters, self._update, strict=True)]
        return trained, 1, {}


class Node(ClientProxy):
    """Makes its client anew for each `fit`, as Flower does."""

    def __init__(self, number: int, update: NDArrays, clock: Clock, *, compresses: bool) -> None:
        super().__init__(str(number))
        self.node_id = number
        self._context = Context(1, number, {}, RecordDict(), {})
        self._update, self._clock, self._compresses = update, clock, compresses

    def fit(self, ins: FitIns, timeout: float | None, group_id: int | None) -> FitRes:
        with self._clock.timing("fit"):
            client: NumPyClient = StoredUpdate(self._update, self._clock)
            if self._compresses:
                client = M22Client(client, self._context)
            return client.to_client().fit(ins)

    def _never_asked(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError

    get_properties = get_parameters = evaluate = reconnect = _never_asked


class Federation:
    """A server and its clients. Without a codec they are plain Flower's."""

    def __init__(self, model: Tensors, update: Tensors, codec: M22 | None) -> None:
        self._clock, self._rounds = Clock(), 0
        self._values = sum(tensor.size for tensor in model.values() if tensor.dtype.kind == "f")
        nodes = SimpleClientManager()
        for number in range(1, CLIENTS + 1):
            steps = [update[name] for name in model]
            nodes.register(Node(number, steps, self._clock, compresses=codec is not None))
        strategy: Strategy = FedAvg()
        self._server = Server(
            client_manager=nodes, strategy=M22Strategy(strategy, codec=codec) if codec else strategy
        )
        self._server.set_max_workers(1)
        self._server.parameters = self._model = ndarrays_to_parameters(list(model.values()))

    def round(self) -> dict[str, float]:
        """A client's seconds without its training, the server's, and the bits that a value took.

        The server's are all of `fit_round` that is not a client's: `configure_fit`, the checks of
        each reply, and `aggregate_fit`. Every round starts from the same model.
        """
        seconds, strategy = self._clock.seconds, self._server.strategy
        seconds.clear()
        strategy.evaluate(self._rounds, self._model)  # As `Server.fit` does between rounds.
        self._rounds += 1
        with self._clock.timing("round"):
            outcome = self._server.fit_round(self._rounds, timeout=None)
        if outcome is None or outcome[0] is None or outcome[2][1]:
            raise RuntimeError(f"round {self._rounds} failed: {outcome and outcome[2][1]}")
        if isinstance(strategy, M22Strategy):
            sent = [entry.payload_bytes for entry in strategy.ledger if entry.round == self._rounds]
        else:
            sent = [sum(map(len, result.parameters.tensors)) for _, result in outcome[2][0]]
        return {
            "client": (seconds["fit"] - seconds["training"]) / CLIENTS,
            "server": seconds["round"] - seconds["fit"],
            "bits": 8 * fmean(sent) / self._values,
        }


def measure(model: str, path: Path, repeats: int, *, with_peer: bool) -> dict[str, list[Any]]:
    """Each contender's rounds, after one that warms it up."""
    state, weights = workload_of(Settings.parse({"model": model})).initial(), load_weights(path)
    with np.load(path) as stored:
        update = dict(stored)
    contenders: dict[str, Callable[[], dict[str, float]]] = {
        name: Federation(state, update, codec).round
        for name, codec in {"plain": None, **CODECS}.items()
    }
    if with_peer and (peer := peers_for(weights).get("NNCodec")):
        contenders["NNCodec"] = partial(timed, peer, weights)
    # In turns, so that a drift in the machine's speed hits all alike.
    turns = [{name: run() for name, run in contenders.items()} for _ in range(1 + repeats)]
    return {name: [turn[name] for turn in turns[1:]] for name in contenders}


def main(
    models: Sequence[str] = tuple(IMAGES),
    *,
    data_dir: Path | None = None,
    repeats: int = 5,
    no_peers: bool = False,
    out: Path = RESULTS,
) -> None:
    require({*models} <= IMAGES.keys(), f"The models are {', '.join(IMAGES)}.")
    use_threads(1)
    for model in models:
        rounds = measure(
            model, update_file(model, data_dir, CACHE), repeats, with_peer=not no_peers
        )
        save(out / f"paper-round-{model}.json", rounds=rounds)
    print(paper_round(out))


if __name__ == "__main__":
    command(main)
