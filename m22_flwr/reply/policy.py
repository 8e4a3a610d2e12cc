"""What the encoder of a whole model is asked to do, beside its codec."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field

from m22_flwr.codecs.tensors.rules import TensorRates


@dataclass(frozen=True, kw_only=True)
class Policy:
    rates: TensorRates = field(default_factory=TensorRates)
    #: A tensor gets more bits where its error would have more than this share of its own energy.
    tolerance: float | None = None
    #: The bits that the codec has for each value that moved, where its rate does not tell them.
    moved_rate: float | None = None
    #: Further bits, and any for structure, end at this rate for the whole model.
    max_rate: float | None = None
    #: Masks and palettes that do not fit the budget come on top of it, and are not dropped.
    keeps_structure: bool = False
    #: The decoder's reference is this one to the last bit. Otherwise it is only near.
    shared: bool = True
    #: Tensors of the reference that lie on a grid, where the decoder's do not.
    rounded: Set[str] = frozenset()
    #: Scale each decode for the least error, as the decoder's result is the next reference.
    least_error: bool = False
    #: Tensors that must travel exactly.
    exact: Set[str] = frozenset()
    #: Bytes of the budget that an envelope around the payload takes.
    spent: int = 0
    #: The model has come of training on the reference. So a cast is no update, and values that
    #: look like divergence raise `UpdateError`.
    is_reply: bool = False
    #: For the B of each low-rank adapter: the root mean square of its A.
    partners: Mapping[str, float] = field(default_factory=dict)
