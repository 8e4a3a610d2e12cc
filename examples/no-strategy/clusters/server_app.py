"""The server: it sends the messages and averages the replies itself, with no strategy."""

import time

import numpy as np
from flwr.app import ArrayRecord, Context, Message, RecordDict
from flwr.serverapp import Grid, ServerApp

from clusters import task
from m22_flwr import Adaptive, M22Grid

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    # M22, line 2 of 2. `weighted_sum` says that the code below only averages the replies.
    grid = M22Grid(grid, codec=Adaptive(weighted_sum=True), downlink=Adaptive())

    while len(nodes := list(grid.get_node_ids())) < int(context.run_config["min-nodes"]):
        time.sleep(1)

    weights = task.initial_weights()
    for _ in range(int(context.run_config["rounds"])):
        content = RecordDict({"model": ArrayRecord([weights])})
        replies = grid.send_and_receive([Message(content, node, "train") for node in nodes])
        records = [reply.content["model"] for reply in replies if reply.has_content()]
        if records:
            weights = np.mean([record.to_numpy_ndarrays()[0] for record in records], axis=0)

    print(f"Ledger: {grid.ledger.summary()}")
    print(f"Accuracy: {task.accuracy(weights, *task.load_data(1000, seed=0)):.1%}")
