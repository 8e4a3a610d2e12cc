"""The seeds of a node's messages."""

import numpy as np
from flwr.app import Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from m22_flwr.experiment.check.pairing import SeededClientApp
from m22_flwr.experiment.launch.local_grid import LocalGrid


def draws(*actions):
    app, drawn, script = ClientApp(), [], iter(actions)

    @app.train()
    def train(message, context):
        if (action := next(script)) == "refuse":
            return Message(Error(0, "Send it again."), reply_to=message)
        drawn.append(np.random.random())
        if action == "raise":
            raise RuntimeError
        return Message(RecordDict({"metrics": MetricRecord()}), reply_to=message)

    grid = LocalGrid(SeededClientApp(app, seed=0), 1)
    for _ in actions:
        grid.send_and_receive([Message(RecordDict(), grid.get_node_ids()[0], "train")])
    return drawn


def test_neither_a_second_try_nor_a_failure_moves_later_draws():
    usual = draws("train", "train", "train")
    assert len(set(usual)) == 3
    assert draws("refuse", "train", "refuse", "train", "train") == usual
    assert draws("train", "raise", "train") == usual
