"""Flower apps that know nothing of `m22 check`, for a small regression."""

PROJECT = """
[tool.flwr.app.components]
serverapp = "app:server"
clientapp = "app:client"

[tool.flwr.app.config]
rounds = 4
rate = 0.0
chance = false
"""

TASK = """
import numpy as np
import m22_flwr as m22
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

rng = np.random.default_rng(0)
TRUTH = (rng.normal(size=(160, 4)) @ rng.normal(size=(4, 128)) / 2).astype("f4")

def initial():
    return np.random.normal(0, 0.1, TRUTH.shape).astype("f4")

def step(weight, context):
    rng = np.random.default_rng() if context.run_config["chance"] else np.random
    inputs = rng.normal(size=(256, 160))
    return (weight - 0.1 * inputs.T @ (inputs @ (weight - TRUTH)) / 256).astype("f4")

def loss(weight):
    return float(np.mean((weight - TRUTH) ** 2))

def codecs(context):
    rate = context.run_config["rate"]
    up = m22.Unbiased(rate=rate) if rate else m22.Adaptive()
    return {"codec": up, "downlink": m22.Adaptive()}
"""

NUMPY_CLIENT = """
from flwr.client import NumPyClient
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvg

class Client(NumPyClient):
    def __init__(self, context):
        self.own = context

    def fit(self, parameters, config):
        return [step(parameters[0], self.own)], 1, {}

def client_fn(context: Context):
    return m22.M22Client(Client(context), context).to_client()

def server_fn(context: Context):
    strategy = FedAvg(
        fraction_fit=0.5,
        fraction_evaluate=0,
        initial_parameters=ndarrays_to_parameters([initial()]),
        evaluate_fn=lambda number, arrays, config: (loss(arrays[0]), {"size": 1}),
    )
    strategy = m22.M22Strategy(strategy, **codecs(context))
    return ServerAppComponents(strategy=strategy, config=ServerConfig(context.run_config["rounds"]))

client, server = ClientApp(client_fn), ServerApp(server_fn=server_fn)
"""

NODES = """
client, server = ClientApp(mods=[m22.m22_mod]), ServerApp()

@client.train()
def train(message, context):
    trained = step(message.content["arrays"].to_numpy_ndarrays()[0], context)
    content = {"arrays": ArrayRecord([trained]), "metrics": MetricRecord({"num-examples": 1})}
    return Message(RecordDict(content), reply_to=message)

@client.evaluate()
def evaluate(message, context):
    found = loss(message.content["arrays"].to_numpy_ndarrays()[0])
    metrics = MetricRecord({"num-examples": 1, "<b>evalLoss": found})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)
"""

FEDERATED_EVALUATION = f"""{NODES}
from flwr.serverapp.strategy import FedAvg

@server.main()
def main(grid, context):
    strategy = m22.M22MessageStrategy(FedAvg(fraction_train=0.5), **codecs(context))
    strategy.start(grid, ArrayRecord([initial()]), context.run_config["rounds"])
"""

NO_STRATEGY = f"""{NODES}
@server.main()
def main(grid, context):
    grid, weight = m22.M22Grid(grid, **codecs(context)), initial()

    def send(kind):
        content = RecordDict({{"arrays": ArrayRecord([weight])}})
        return grid.send_and_receive([Message(content, n, kind) for n in grid.get_node_ids()])

    for _ in range(context.run_config["rounds"]):
        weight = np.mean([r.content["arrays"].to_numpy_ndarrays()[0] for r in send("train")], 0)
        send("evaluate")
"""


def write_app(folder, code, project=PROJECT):
    folder.mkdir(exist_ok=True)
    (folder / "pyproject.toml").write_text(project, encoding="utf-8")
    (folder / "app.py").write_text(TASK + code, encoding="utf-8")
    return folder
