"""Made-up training: a stored update, shifted for each round and each node."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

#: With `--white`, training undoes this share of an error, as on the tasks that are not sketched.
WHITE_UNDOING = 0.02
# A prime, so that no two nodes and rounds take the same step.
_SHIFT_A_NODE = 1009


def stepped(
    tensor: NDArray[Any], update: NDArray[Any], number: int, node: int = 0, undoing: float = 0
) -> NDArray[Any]:
    """`tensor` after a step with the statistics of `update`, in the round of this `number`.

    Every second row of the step is common to the round, and the others are the node's own. The
    share `undoing` of the tensor decays, and so does that share of any error in it.
    """
    step = np.roll(update, number, axis=0) if update.ndim else update
    if node and update.ndim:
        step[1::2] = np.roll(update, number + _SHIFT_A_NODE * node, axis=0)[1::2]
    if undoing:
        step = step - undoing * tensor
    return np.asarray(tensor + step).astype(update.dtype, copy=False)
