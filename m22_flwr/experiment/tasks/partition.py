"""Deal the training examples out to the clients. Each goes to exactly one."""

import numpy as np
from numpy.typing import NDArray

from m22_flwr.experiment.errors import DataError
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks.seeds import Stream

_FEWEST = 2  # batch norm cannot train on one image


def partition(labels: NDArray[np.int64], settings: Settings) -> list[NDArray[np.int64]]:
    """Return the indices of each client's images."""
    _check(len(labels), settings.clients)
    rng = Stream.PARTITION.generator(settings.seed)
    order = rng.permutation(len(labels))
    if settings.partition == "iid":
        return np.array_split(order, settings.clients)
    return dirichlet_shares(labels, settings.clients, settings.dirichlet_alpha, rng, order)


def dirichlet_shares(
    labels: NDArray[np.int64],
    clients: int,
    alpha: float,
    rng: np.random.Generator,
    order: NDArray[np.int64] | None = None,
) -> list[NDArray[np.int64]]:
    """Split each class in shares drawn from a Dirichlet law (Hsu et al., arXiv 1909.06335)."""
    _check(len(labels), clients)
    order = np.arange(len(labels)) if order is None else order
    owners = np.empty(len(labels), np.int64)
    for label in np.unique(labels):
        members = order[labels[order] == label]
        shares = rng.dirichlet(np.full(clients, alpha))
        owners[members] = rng.choice(clients, size=len(members), p=shares)
    # Topping up the poorest from the richest always ends, unlike drawing again until all have some.
    while (counts := np.bincount(owners, minlength=clients)).min() < _FEWEST:
        owners[rng.choice(np.flatnonzero(owners == counts.argmax()))] = counts.argmin()
    return [np.flatnonzero(owners == client) for client in range(clients)]


def _check(examples: int, clients: int) -> None:
    if examples < _FEWEST * clients:
        raise DataError(
            f"{examples:,} training examples are too few for {clients:,} clients, "
            f"which need {_FEWEST} each"
        )
