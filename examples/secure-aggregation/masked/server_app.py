"""The server: FedAvg under SecAgg+, evaluation on the test images, and the ledger at the end."""

from flwr.app import Context
from flwr.common import NDArrays, ndarrays_to_parameters
from flwr.server import LegacyContext, ServerConfig
from flwr.server.strategy import FedAvg
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.serverapp import Grid, ServerApp

from m22_flwr import M22SecAggWorkflow, M22Strategy
from masked import task

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    _, images, _, labels = task.load_data()
    accuracies = []

    def evaluate(server_round: int, weights: NDArrays, config: dict) -> tuple[float, dict]:
        loss, accuracy = task.evaluate(weights, images, labels)
        accuracies.append(accuracy)
        return loss, {"accuracy": accuracy}

    strategy = FedAvg(
        fraction_evaluate=0.0,
        min_fit_clients=int(config["min-nodes"]),
        min_available_clients=int(config["min-nodes"]),
        evaluate_fn=evaluate,
        initial_parameters=ndarrays_to_parameters(task.new_weights(int(config["hidden-units"]))),
    )
    secure = SecAggPlusWorkflow(num_shares=3, reconstruction_threshold=2)

    strategy = M22Strategy(strategy)  # M22
    workflow = DefaultWorkflow(fit_workflow=M22SecAggWorkflow(secure))  # M22
    workflow(grid, LegacyContext(context, ServerConfig(int(config["rounds"])), strategy))

    print(f"Ledger: {strategy.ledger.summary()}")
    print(f"Accuracy: {accuracies[-1]:.1%}")
