"""The server: FedAvg over the adapters, with a tracker of the bytes that really travel."""

import random
from collections.abc import Iterable

from flwr.app import ArrayRecord, Context, Message, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from m22_flwr import Adaptive, Ledger, M22MessageStrategy
from tuning.data import instructions
from tuning.task import Tuner

app = ServerApp()


class TrackingFedAvg(FedAvg):
    """A strategy sees whole models, so their sizes say nothing of the link. The ledger does."""

    ledger: Ledger

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        used = self.ledger.payload_bytes + self.ledger.downlink_bytes
        print(f"Communication after round {server_round}: {used / 1e6:.2f} MB")
        return super().aggregate_train(server_round, replies)


@app.main()
def main(grid: Grid, context: Context) -> None:
    tuner, tests = Tuner(context), instructions(32, random.Random(0))

    def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
        tuner.load(arrays)
        return MetricRecord({"loss": tuner.test_loss(tests)})

    share, first = float(context.run_config["fraction-train"]), tuner.to_arrays()
    tracking = TrackingFedAvg(fraction_train=share, fraction_evaluate=0.0)

    # M22 on the server. `weighted_sum` says that the subclass still only averages the replies.
    codec = Adaptive(weighted_sum=True)
    strategy = M22MessageStrategy(tracking, codec=codec, downlink=Adaptive(), base=first)
    tracking.ledger = strategy.ledger

    rounds = int(context.run_config["rounds"])
    result = strategy.start(grid, first, rounds, evaluate_fn=evaluate)

    print(f"Ledger: {strategy.ledger.summary()}")
    print(f"Loss: {result.evaluate_metrics_serverapp[rounds]['loss']:.3f}")
