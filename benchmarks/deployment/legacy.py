"""`server.py` and `made_up_node.py` on the `Strategy` API. The server reports only its ledger."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np
from flwr.app import Context
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import Config, Metrics, NDArrays, ndarrays_to_parameters
from flwr.server import ServerApp, ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvg

from benchmarks.common import save
from benchmarks.deployment.made_up_node import stepped
from m22_flwr import M22Client, M22Strategy


class _MadeUp(NumPyClient):
    def fit(self, parameters: NDArrays, config: Config) -> tuple[NDArrays, int, Metrics]:
        return [stepped(tensor, np.random.default_rng()) for tensor in parameters], 1, {}

    def evaluate(self, parameters: NDArrays, config: Config) -> tuple[float, int, Metrics]:
        return 0.0, 1, {}


def _components(context: Context) -> ServerAppComponents:
    config = context.run_config
    with np.load(Path(str(config["folder"]), "model.npz")) as stored:
        strategy.initial_parameters = ndarrays_to_parameters(list(stored.values()))
    rounds = ServerConfig(int(config["rounds"]), round_timeout=float(config["timeout"]))
    return ServerAppComponents(strategy=strategy, config=rounds)


strategy = M22Strategy(FedAvg())
node = ClientApp(client_fn=lambda context: M22Client(_MadeUp(), context).to_client())
server = ServerApp(server_fn=_components)


@server.lifespan()
def report(context: Context) -> Iterator[None]:
    yield
    ledger = list(map(asdict, strategy.ledger.messages))
    save(Path(str(context.run_config["folder"]), "report.json"), ledger=ledger)
