"""The ServerApp of the deployment benchmarks: FedAvg with its federated evaluation."""

import json
import sys
import time
from dataclasses import asdict
from pathlib import Path
from resource import RUSAGE_SELF, getrusage
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, Context, MetricRecord, RecordDict
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg, Strategy
from flwr.serverapp.strategy.strategy_utils import aggregate_metricrecords

app = ServerApp()


@app.main()
def serve(grid: Grid, context: Context) -> None:
    """Train the folder's model. Leave there the result, the ledger, and when each phase ended."""
    config = context.run_config
    folder, nodes = Path(str(config["folder"])), int(config["nodes"])
    marks = []

    def mark(*_: object) -> None:
        billed = [getattr(ledger, total, None) for total in ("payload_bytes", "downlink_bytes")]
        marks.append({"time": time.time(), "up": billed[0], "down": billed[1]})

    def end_training(replies: list[RecordDict], weight_key: str) -> MetricRecord:
        mark()
        return aggregate_metricrecords(replies, weight_key)

    def end_evaluation(replies: list[RecordDict], weight_key: str) -> MetricRecord:
        metrics = aggregate_metricrecords(replies, weight_key)
        metrics["replies"] = len(replies)
        return metrics

    fedavg = FedAvg(
        min_train_nodes=nodes,
        min_evaluate_nodes=nodes,
        min_available_nodes=nodes,
        train_metrics_aggr_fn=end_training,
        evaluate_metrics_aggr_fn=end_evaluation,
    )
    with np.load(folder / "model.npz") as stored:
        initial = ArrayRecord({name: Array(tensor) for name, tensor in stored.items()})
    strategy = _wrapped(fedavg, str(config["method"]), initial if config.get("asks") else None)
    ledger: Any = getattr(strategy, "ledger", [])
    rounds, timeout = int(config["rounds"]), float(config.get("timeout", 3600))
    result = strategy.start(grid, initial, rounds, timeout, evaluate_fn=mark)
    # Linux counts it in kB, and macOS in bytes.
    peak = getrusage(RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    trained: dict[str, Any] = {name: array.numpy() for name, array in result.arrays.items()}
    np.savez(folder / "trained.npz", **trained)
    report = {
        "marks": marks,
        "peak": peak,
        "evaluations": [dict(each) for each in result.evaluate_metrics_clientapp.values()],
        "ledger": [asdict(entry) for entry in getattr(ledger, "messages", [])],
        "summary": ledger.summary() if ledger else "",
    }
    (folder / "report.json").write_text(json.dumps(report), encoding="utf-8")


def _wrapped(strategy: Strategy, method: str, base: ArrayRecord | None) -> Strategy:
    """A plain run does not pay for the import."""
    if method == "plain":
        return strategy
    from benchmarks.tasks.methods import wrap

    return wrap(strategy, method, base=base)
