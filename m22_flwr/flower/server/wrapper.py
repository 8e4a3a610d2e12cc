"""What the two strategy wrappers share."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from m22_flwr.codecs.tensors.rules import TensorRate
from m22_flwr.errors import SettingsError
from m22_flwr.feedback import FeedbackSettings, MemoryPlacement
from m22_flwr.flower import wire
from m22_flwr.flower.server import introspection
from m22_flwr.ledger import Ledger
from m22_flwr.log import logger
from m22_flwr.rounds.choices import CodecChoice
from m22_flwr.rounds.coordinator import Coordinator

Wrapped = TypeVar("Wrapped")

#: How long a second try waits where the strategy's own timeout is unknown: Flower's default.
TIMEOUT = 3600.0


class StrategyWrapper(Generic[Wrapped]):
    """Holds the wrapped strategy, whose own attributes can be read and set through it."""

    def __init__(
        self,
        strategy: Wrapped,
        *,
        codec: CodecChoice | None = None,
        downlink: CodecChoice | None = None,
        tensor_rates: Mapping[str, TensorRate] | None = None,
        memory: float | None = None,
        memory_placement: MemoryPlacement = "update",
        memory_gain: float | None = None,
    ) -> None:
        if isinstance(strategy, type):
            raise SettingsError(
                f"M22 wraps a strategy, not its class. Write {strategy.__name__}()."
            )
        self._check_api(strategy)
        if any(isinstance(layer, StrategyWrapper) for layer in introspection.layers(strategy)):
            raise SettingsError("This strategy is already wrapped in M22. Wrap it once.")
        introspection.refuse_trees(strategy)
        feedback = FeedbackSettings(memory, memory_placement, memory_gain)
        self._coordinator = Coordinator(codec, downlink, feedback, tensor_rates)
        self._global_tensors: Mapping[str, bytes] = {}
        self.strategy = strategy

    # Python names the function in its error for a wrong argument, and users do not know this class.
    __init__.__qualname__ = "M22MessageStrategy or M22Strategy"

    def _check_api(self, strategy: object) -> None:
        """Raise `SettingsError` unless `strategy` is of the API that this wrapper serves."""
        raise NotImplementedError

    @property
    def ledger(self) -> Ledger:
        """What each node sent and received in each round, and what became of its reply."""
        return self._coordinator.receiver.ledger

    def _may_adopt(
        self, number: int, tensors: Mapping[str, bytes] | None, *, any_used: bool
    ) -> bool:
        """Whether the wrapped strategy's result can become the global model."""
        if not tensors:
            if not any_used and any(entry.round == number for entry in self.ledger[-1:]):
                logger.warning(
                    "M22: no usable reply in round %d. The model stays as it was.", number
                )
            return False
        previous = wire.views_if_numpy(self._global_tensors)
        return self._coordinator.may_adopt(number, wire.views_if_numpy(tensors), previous)

    def _described(self) -> str:
        uplink, downlink = self._coordinator.uplink, self._coordinator.downlink
        return f"codec={uplink.setting!r}" + (
            f", downlink={downlink.setting!r}" if downlink else ""
        )

    def __getattr__(self, name: str) -> Any:
        if name == "strategy" or name.startswith("__"):  # Copying and pickling ask for these.
            raise AttributeError(name)
        return getattr(self.strategy, name)

    def __setattr__(self, name: str, value: object) -> None:
        is_own = name.startswith("_") or name in vars(self) or hasattr(type(self), name)
        if not is_own and "strategy" in vars(self) and hasattr(self.strategy, name):
            setattr(self.strategy, name, value)
        else:
            super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.strategy!r}, {self._described()})"
