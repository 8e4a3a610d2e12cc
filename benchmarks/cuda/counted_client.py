"""The project's own ClientApp, inside a client that counts each `Parameters` and watches the card.

The counting uses nothing of the library. Each `fit` leaves a file in the run's folder.
"""

import json
from pathlib import Path

import torch
from flwr.app import Context
from flwr.client import Client
from flwr.clientapp import ClientApp
from flwr.common import FitIns, FitRes, GetPropertiesIns, GetPropertiesRes

from client_app import client_fn


class CountedClient(Client):
    def __init__(self, context: Context) -> None:
        self._client = client_fn(context)
        self._number = int(context.node_config["partition-id"])
        self._folder = Path(str(context.run_config["out"]))

    def get_properties(self, ins: GetPropertiesIns) -> GetPropertiesRes:
        return self._client.get_properties(ins)

    def fit(self, ins: FitIns) -> FitRes:
        server_round, down = int(ins.config["server-round"]), sum(map(len, ins.parameters.tensors))
        before = _allocations()
        result = self._client.fit(ins)
        count = {
            "round": server_round,
            "client": self._number,
            "bytes_down": down,
            "bytes_up": sum(map(len, result.parameters.tensors)),
            # To see a card is not to train on it.
            "card": torch.cuda.get_device_name() if _allocations() > before else None,
        }
        path = self._folder / f"count-{server_round}-{self._number}.json"
        path.write_text(json.dumps(count), encoding="utf-8")
        return result


def _allocations() -> int:
    """How many tensors this process has ever put on its card."""
    return int(torch.cuda.memory_stats().get("allocation.all.allocated", 0))


app = ClientApp(client_fn=lambda context: CountedClient(context))
