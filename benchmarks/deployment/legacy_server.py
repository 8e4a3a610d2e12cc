"""The ServerApp of `server.py` on the `Strategy` API. It reports only its ledger."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np
from flwr.app import Context
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerApp, ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvg

from m22_flwr import M22Strategy

strategy = M22Strategy(FedAvg())


def _components(context: Context) -> ServerAppComponents:
    config = context.run_config
    with np.load(Path(str(config["folder"]), "model.npz")) as stored:
        strategy.initial_parameters = ndarrays_to_parameters(list(stored.values()))
    rounds = ServerConfig(int(config["rounds"]), round_timeout=float(config["timeout"]))
    return ServerAppComponents(strategy=strategy, config=rounds)


app = ServerApp(server_fn=_components)


@app.lifespan()
def report(context: Context) -> Iterator[None]:
    yield
    text = json.dumps({"ledger": [asdict(entry) for entry in strategy.ledger.messages]})
    Path(str(context.run_config["folder"]), "report.json").write_text(text, encoding="utf-8")
