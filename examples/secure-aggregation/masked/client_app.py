"""A node: one epoch on its own share of the digits. Its update leaves it only under masks."""

from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import NDArrays

from m22_flwr import m22_secagg_mod
from masked import task


class Trainer(NumPyClient):
    def __init__(self, share: slice) -> None:
        images, _, labels, _ = task.load_data()
        self.images, self.labels = images[share], labels[share]

    def fit(self, parameters: NDArrays, config: dict) -> tuple[NDArrays, int, dict]:
        return task.train(parameters, self.images, self.labels), len(self.labels), {}


def client_fn(context: Context) -> Client:
    node = context.node_config
    return Trainer(slice(int(node["partition-id"]), None, int(node["num-partitions"]))).to_client()


app = ClientApp(client_fn, mods=[m22_secagg_mod])  # M22, in place of secaggplus_mod
