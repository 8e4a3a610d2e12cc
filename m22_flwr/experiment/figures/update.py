"""A real client update, trained in this process."""

from collections.abc import Callable

import numpy as np

from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks.models import State
from m22_flwr.experiment.tasks.training import Trainer


def weight_update(settings: Settings, say: Callable[[str], None]) -> State:
    """Return client 0's update of the weight tensors in the last round of plain FedAvg."""
    trainer = Trainer(settings)
    state = trainer.workload.initial()
    for server_round in range(1, settings.rounds):
        say(f"training round {server_round}/{settings.rounds}")
        replies = [
            trainer.train(state, client=client, server_round=server_round)
            for client in range(settings.clients)
        ]
        examples = sum(reply.examples for reply in replies)
        state = {
            name: np.asarray(
                sum(r.state[name] * (r.examples / examples) for r in replies), old.dtype
            )
            for name, old in state.items()
        }
    say(f"training round {settings.rounds}/{settings.rounds}")
    trained = trainer.train(state, client=0, server_round=settings.rounds).state
    return {name: trained[name] - old for name, old in state.items() if old.ndim > 1}
