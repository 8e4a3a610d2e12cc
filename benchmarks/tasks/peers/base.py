"""What a peer does in a round, and the two ways in which its model reaches the nodes."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from m22_flwr.experiment.tasks.workloads.base import Weights

#: Bits. Scales, factors and whatever else a peer does not compress travel in bfloat16.
HALF = 16


class Coded(NamedTuple):
    """A tensor as it arrives, and its bits."""

    values: Tensor
    bits: float


class Peer(ABC):
    """It holds the server's `model`, and counts the bits of both directions."""

    def __init__(self, model: Weights) -> None:
        self.model = {name: tensor.clone() for name, tensor in model.items()}
        self.bits_up = self.bits_down = 0.0

    @abstractmethod
    def send(self, node: int) -> Weights:
        """The model that this node trains. It holds the initial one already."""

    @abstractmethod
    def aggregate(self, updates: Mapping[int, Weights]) -> None:
        """Move the model by the mean of these nodes' updates, as they arrive. They are used up."""


class Broadcasting(Peer):
    """Nodes rebuild the server's model exactly, from the compressed steps that they have missed."""

    def __init__(self, model: Weights) -> None:
        super().__init__(model)
        #: The bits of all steps so far, and for each node those that it has.
        self._published = 0.0
        self._known: dict[int, float] = defaultdict(float)

    def send(self, node: int) -> Weights:
        whole = HALF * sum(tensor.numel() for tensor in self.model.values())
        self.bits_down += min(self._published - self._known[node], whole)
        self._known[node] = self._published
        return self.model


class Differencing(Peer):
    """Each node has its own copy, and the same codec serves its change and its update."""

    def __init__(self, model: Weights) -> None:
        super().__init__(model)
        self._initial, self._has_moved = model, False
        self._copies: dict[int, Weights] = {}

    @abstractmethod
    def coded(self, tensor: Tensor) -> Coded:
        """Through the peer's codec."""

    def send(self, node: int) -> Weights:
        copy = dict(self._copies.get(node, self._initial))
        for name in copy if self._has_moved else ():
            change = self.coded(self.model[name] - copy[name])
            copy[name] = copy[name] + change.values
            self.bits_down += change.bits
        self._copies[node] = copy
        return copy

    def aggregate(self, updates: Mapping[int, Weights]) -> None:
        self._has_moved = True
        for node, update in updates.items():
            for name, tensor in update.items():
                arrived = self._uploaded(node, name, tensor)
                self.model[name] += arrived.values / len(updates)
                self.bits_up += arrived.bits

    def _uploaded(self, node: int, name: str, update: Tensor) -> Coded:
        return self.coded(update)


def halved(tensor: Tensor) -> Tensor:
    return tensor.bfloat16().float()
