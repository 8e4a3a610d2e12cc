"""What the encoder of a whole model is asked to do, beside its codec."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field

from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.model.subspace import Slot


@dataclass(frozen=True, kw_only=True)
class Subspace:
    """Under one `key`, all nodes fold each tensor alike, to 1 / `folds[name]` of its values."""

    key: int
    folds: Mapping[str, int]
    #: Whether a reply may send strong directions apart, and the server keeps the model's steps.
    has_directions: bool = False
    #: With directions: the tensors that are folded as one long row.
    across: Sequence[str] = ()

    def slot(self, name: str) -> Slot:
        return Slot(name, self.folds.get(name, 1), self.key, name in self.across)


@dataclass(frozen=True, kw_only=True)
class Policy:
    rates: TensorRates = field(default_factory=TensorRates)
    #: A tensor gets more bits where its error would have more than this share of its own energy.
    tolerance: float | None = None
    #: Those further bits, and any for structure, end at this rate for the whole model.
    max_rate: float | None = None
    #: Masks and palettes that do not fit the budget come on top of it, and are not dropped.
    keeps_structure: bool = False
    subspace: Subspace | None = None
    #: The decoder's reference is this one to the last bit. Otherwise it is only near.
    shared: bool = True
    #: Aim for the least error, whatever the codec: the decoder's result is the next reference.
    #: With a `subspace`, the update is taken to lie in it, and arrives unbiased.
    least_error: bool = False
    #: With `least_error`: lengthen the decode until it goes as far along the update as that does.
    #: Its error grows, but averages away over nodes, where a lag that all have would not.
    keeps_pace: bool = False
    #: Use no values of the reference but those of `unchanged`, and give all tensors like precision.
    whole: bool = False
    #: Tensors that count as unchanged, and others that must travel exactly.
    unchanged: Set[str] = frozenset()
    exact: Set[str] = frozenset()
    #: Bytes of the budget that an envelope around the payload takes.
    spent: int = 0
    #: The model has come of training on the reference. So a cast is no update, and values that
    #: look like divergence raise `UpdateError`.
    is_reply: bool = False
    #: Spend about a hundredth more bytes on a quicker entropy code.
    is_quick: bool = False

    @property
    def version(self) -> int:
        """The oldest version of the payload that can express all this."""
        has_directions = self.is_reply and self.subspace and self.subspace.has_directions
        return 3 if has_directions or self.is_quick else 2

    @property
    def shrinks(self) -> bool:
        """Whether a decode is scaled, tensor by tensor, which makes it biased."""
        return self.least_error and self.subspace is None

    def fold_noise(self, fold: int) -> float:
        """The noise that folding alone adds to an update."""
        return 0.0 if self.least_error else fold - 1.0
