"""The ClientApp: an ordinary `NumPyClient`, whose updates `M22Client` compresses."""

from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import NDArrays, Scalar

from m22_flwr import M22Client
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks.hardware import hardware_facts
from m22_flwr.experiment.tasks.training import Trainer


class TrainingClient(NumPyClient):
    """Trains on one partition of the data, and on a GPU if Ray gives it one."""

    def __init__(self, context: Context) -> None:
        self.settings = Settings.from_run_config(context.run_config)
        self.partition = int(context.node_config["partition-id"])
        self.partitions = int(context.node_config["num-partitions"])

    def get_properties(self, config: dict[str, Scalar]) -> dict[str, Scalar]:
        """Tell the server which partition this node holds, and what it trains on."""
        place = {"partition-id": self.partition, "num-partitions": self.partitions}
        return {**place, **hardware_facts(self.settings)}

    def fit(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        """Train the global model, and return all of it."""
        trainer, number = Trainer(self.settings), int(config["server-round"])
        trained = trainer.train(
            trainer.named(parameters), client=self.partition, server_round=number
        )
        return list(trained.state.values()), trained.examples, {"train-loss": trained.loss}


def client_fn(context: Context) -> Client:
    """Wrap the client. The server sends the codec's settings with each round."""
    return M22Client(TrainingClient(context), context).to_client()


app = ClientApp(client_fn=client_fn)
