"""How each task trains. They differ in how often a node trains, its optimizer and its model."""

from dataclasses import dataclass, replace
from typing import Literal

GRADIENT_NORM = 5.0
SGD_MOMENTUM = 0.5


@dataclass(frozen=True)
class Recipe:
    """In each round, `sampled` of the `nodes` take `steps` steps with a fresh optimizer."""

    nodes: int
    sampled: int
    rounds: int
    steps: int
    batch: int
    optimizer: Literal["sgd", "adam"]
    learning_rate: float
    constant_lr: bool = False

    def rate_in(self, number: int) -> float:
        """The learning rate of a round, counted from 1.

        Unless it is constant, it holds for half of the rounds and then falls linearly to zero.
        """
        if self.constant_lr:
            return self.learning_rate
        return self.learning_rate * min(1, 2 * (self.rounds - number + 1) / self.rounds)


_POETS = Recipe(
    3, 3, rounds=6, steps=4, batch=4, optimizer="adam", learning_rate=1e-4, constant_lr=True
)
_SCHOLARS = replace(_POETS, nodes=20, sampled=2, rounds=24, steps=3, learning_rate=2e-4)
RECIPES = {
    "silos": Recipe(8, 8, rounds=25, steps=30, batch=64, optimizer="sgd", learning_rate=0.12),
    "devices": Recipe(200, 10, rounds=80, steps=15, batch=32, optimizer="sgd", learning_rate=0.1),
    "speakers": Recipe(32, 8, rounds=40, steps=15, batch=16, optimizer="adam", learning_rate=4e-3),
    "adapters": Recipe(5, 5, rounds=15, steps=10, batch=16, optimizer="adam", learning_rate=5e-3),
    "finetune": Recipe(5, 5, rounds=12, steps=10, batch=16, optimizer="adam", learning_rate=3e-4),
    "phones": Recipe(
        40, 4, rounds=12, steps=8, batch=16, optimizer="adam", learning_rate=2e-4, constant_lr=True
    ),
    "tuners": Recipe(20, 2, rounds=50, steps=10, batch=16, optimizer="adam", learning_rate=3e-3),
    "clinics": Recipe(
        20, 4, rounds=15, steps=6, batch=32, optimizer="adam", learning_rate=5e-4, constant_lr=True
    ),
    "poets": _POETS,
    "bards": replace(_POETS, nodes=4, sampled=2, rounds=24),
    "scribes": replace(_POETS, nodes=4, sampled=2),
    "scholars": _SCHOLARS,
    "dons": replace(_SCHOLARS, rounds=100),
    "cameras": Recipe(
        2, 2, rounds=40, steps=20, batch=32, optimizer="adam", learning_rate=5e-4, constant_lr=True
    ),
    "helpdesks": Recipe(
        12, 4, rounds=30, steps=12, batch=32, optimizer="sgd", learning_rate=1.0, constant_lr=True
    ),
}
#: Nothing is tuned on these tasks. They show whether a result carries over to a new one.
HELD_OUT = ("cameras", "helpdesks", "scribes")
#: "bards" is poets for four times as long, with half of the nodes in a round.
#: "dons" is scholars for 100 rounds.
MAIN_TASKS = tuple(task for task in RECIPES if task not in (*HELD_OUT, "bards", "scholars", "dons"))
#: These tasks start from weights that a node may hold beforehand.
WITH_BASE = ("phones", "finetune", "clinics", "poets", "bards", "scribes", "scholars", "dons")
