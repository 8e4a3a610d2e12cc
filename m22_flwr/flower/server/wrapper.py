"""What the two strategy wrappers share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from m22_flwr.arrays import Tensors
from m22_flwr.codecs.tensors.rules import TensorRate
from m22_flwr.errors import SettingsError
from m22_flwr.exchange.server.replies.restored import Restored
from m22_flwr.feedback import FeedbackSettings, MemoryPlacement
from m22_flwr.flower import wire
from m22_flwr.flower.server import introspection, link
from m22_flwr.log import logger
from m22_flwr.planner.planner import CodecChoice
from m22_flwr.planner.uplink import Aggregation
from m22_flwr.store.base import GivenBase
from m22_flwr.store.lazy import Tensor

Wrapped = TypeVar("Wrapped")


@dataclass(frozen=True)
class Part:
    """A usable reply, as the strategy is about to get it."""

    node: int
    weight: float
    shapes: Mapping[str, tuple[int, ...]]
    #: What its arrays stand for, if nothing has decoded or replaced them.
    restored: Restored | None


class StrategyWrapper(link.Accountable, Generic[Wrapped]):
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
        base: GivenBase | None = None,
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
        self._exchange = link.make_exchange(codec, downlink, feedback, tensor_rates, base)
        self._global_tensors: Mapping[str, bytes] = {}
        self._is_watched = False
        self.strategy = strategy
        # A strategy's own methods of these names pass through, as its other attributes do.
        own = [name for name in ("state_dict", "load_state_dict") if hasattr(strategy, name)]
        vars(self).update({name: getattr(strategy, name) for name in own})

    # Python names the function in its error for a wrong argument, and users do not know this class.
    __init__.__qualname__ = "M22MessageStrategy or M22Strategy"

    def _check_api(self, strategy: object) -> None:
        """Raise `SettingsError` unless `strategy` is of the API that this wrapper serves."""
        raise NotImplementedError

    @property
    def _aggregation(self) -> Aggregation:
        found = introspection.aggregation(self.strategy)
        return Aggregation.UNKNOWN if self._is_watched and found is Aggregation.MEAN else found

    def _mismatched(self, parts: Sequence[Part], method: str) -> dict[int, str]:
        """The places of replies that Flower's own code could not mix with the rest, and why."""
        accounts, found = self._exchange.accounts, {}
        is_mixed = any(part.shapes != parts[0].shapes for part in parts)
        if is_mixed and introspection.needs_one_layout(self.strategy, method):
            sent = {n: t.shape for n, t in wire.views_if_numpy(self._global_tensors).items()}
            reason = "the strategy needs one layout from all nodes"
            found = {
                place: accounts.leave_out(part.node, reason)
                for place, part in enumerate(parts)
                if part.shapes != sent
            }
        accounts.watch.layouts()
        return found

    def _mean(self, parts: Sequence[Part]) -> dict[str, Tensor] | None:
        """The weighted mean of these replies, if the round's sum has just them, untouched."""
        total = self._exchange.total
        if total is None or self._aggregation is not Aggregation.MEAN:
            return None
        members = (member() for member in total.members)
        if any(isinstance(each, Restored) and each.was_read for each in members):
            self._is_watched = True  # Code above the strategy reads replies, and may act on them.
            return None
        weights: dict[object, float] = {part.restored: part.weight for part in parts}
        return self._exchange.mean(weights) if len(weights) == len(parts) else None

    def _bytes(self, number: int, kind: str) -> dict[str, int]:
        """What joins the metrics of Flower's round `number`."""
        return self._exchange.accounts.metrics(self._exchange.numbered(number), kind)

    @staticmethod
    def _rest(part: Part) -> Tensors:
        """The tensors of a reply that the sum leaves to the strategy."""
        assert part.restored is not None
        return {name: wire.widened(t) for name, t in (part.restored.rest or {}).items()}

    def _may_adopt(
        self, number: int, tensors: Mapping[str, bytes] | None, *, any_used: bool
    ) -> bool:
        """Whether the wrapped strategy's result can become the global model."""
        number = self._exchange.numbered(number)
        if not tensors:
            if not any_used and any(entry.round == number for entry in self.ledger[-1:]):
                logger.warning(
                    "M22: no usable reply in round %d. The model stays as it was.", number
                )
            return False
        result, previous = map(wire.views_if_numpy, (tensors, self._global_tensors))
        return self._exchange.accounts.watch.may_adopt(number, result, previous)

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
        return f"{type(self).__name__}({self.strategy!r}, {self._exchange.planner})"
