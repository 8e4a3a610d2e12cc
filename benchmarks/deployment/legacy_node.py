"""The ClientApp of `made_up_node.py` on the `Strategy` API."""

import numpy as np
from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import Config, Metrics, NDArrays

from benchmarks.deployment.made_up_node import stepped
from m22_flwr import M22Client


class _MadeUp(NumPyClient):
    def fit(self, parameters: NDArrays, config: Config) -> tuple[NDArrays, int, Metrics]:
        rng = np.random.default_rng()
        return [stepped(tensor, rng) for tensor in parameters], 1, {}

    def evaluate(self, parameters: NDArrays, config: Config) -> tuple[float, int, Metrics]:
        return 0.0, 1, {}


def _client(context: Context) -> Client:
    return M22Client(_MadeUp(), context).to_client()


app = ClientApp(client_fn=_client)
