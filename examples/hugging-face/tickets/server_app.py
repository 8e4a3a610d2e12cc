"""The server: FedAvg, evaluation on unseen tickets, and the ledger at the end."""

import torch
from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from m22_flwr import Adaptive, M22MessageStrategy, M22Plus
from tickets.data import tickets
from tickets.task import Classifier

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    torch.manual_seed(0)
    classifier = Classifier(str(config["model"]))

    def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
        classifier.load(arrays)
        return MetricRecord({"accuracy": classifier.accuracy(*tickets(100, seed=0, test=True))})

    codec = M22Plus(rate=float(config["rate"])) if config["rate"] else Adaptive()
    strategy = FedAvg(fraction_evaluate=0.0)
    strategy = M22MessageStrategy(strategy, codec=codec, downlink=Adaptive())  # M22, line 2 of 2

    rounds = int(config["rounds"])
    result = strategy.start(grid, classifier.to_arrays(), rounds, evaluate_fn=evaluate)

    print(f"Ledger: {strategy.ledger.summary()}")
    print(f"Accuracy: {result.evaluate_metrics_serverapp[rounds]['accuracy']:.1%}")
