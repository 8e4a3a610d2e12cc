"""The server: FedAvg, evaluation on the test images, and the ledger at the end."""

from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from digits import task
from m22_flwr import Adaptive, M22MessageStrategy, M22Plus

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    _, images, _, labels = task.load_data()

    def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
        return MetricRecord({"accuracy": task.from_arrays(arrays).score(images, labels)})

    codec = M22Plus(rate=float(config["rate"])) if config["rate"] else Adaptive()
    strategy = FedAvg(fraction_evaluate=0.0)
    strategy = M22MessageStrategy(strategy, codec=codec, downlink=Adaptive())  # M22, line 2 of 2

    initial = task.to_arrays(task.new_model(int(config["hidden-units"])))
    result = strategy.start(grid, initial, int(config["rounds"]), evaluate_fn=evaluate)

    for entry in strategy.ledger:
        print(
            f"Round {entry.round}, node {entry.node}: {entry.status}, {entry.payload_bytes} bytes"
        )
    print(f"Ledger: {strategy.ledger.summary()}")
    print(f"Accuracy: {evaluate(0, result.arrays)['accuracy']:.1%}")
