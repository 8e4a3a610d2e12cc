"""Matrix products through oneDNN, in float32 as before.

torch gives them to MKL, which leaves the AVX-512 of AMD's processors unused, and so is half as
fast there. Only the rounding differs.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

#: Multiplications. A smaller product does not repay oneDNN's set-up.
_LEAST_WORK = 1 << 20


@contextmanager
def fast_products() -> Iterator[None]:
    """Within this block, `mm` and `addmm` use oneDNN, where it and AVX-512 are there."""
    kernels = torch.library.Library("aten", "IMPL")  # type: ignore[no-untyped-call]
    has_wide_vectors = torch.backends.cpu.get_cpu_capability() == "AVX512"
    if has_wide_vectors and hasattr(torch.ops.mkldnn, "_linear_pointwise"):
        with warnings.catch_warnings(action="ignore"):  # torch warns of any replaced kernel.
            kernels.impl("mm", _product, "CPU")  # type: ignore[no-untyped-call]
            kernels.impl("addmm", _product_and_sum, "CPU")  # type: ignore[no-untyped-call]
    try:
        yield
    finally:
        del kernels  # This restores torch's own.


def _product(left: Tensor, right: Tensor) -> Tensor:
    if left.dtype != torch.float32 or left.numel() * right.shape[1] < _LEAST_WORK:
        return torch.mm(left, right, out=left.new_empty(len(left), right.shape[1]))
    if not right.T.is_contiguous():  # On a slice of a matrix, oneDNN is a hundred times slower.
        right = right.contiguous()
    product: Tensor = torch.ops.mkldnn._linear_pointwise(left, right.T, None, "none", [], "")
    return product


def _product_and_sum(
    start: Tensor, left: Tensor, right: Tensor, *, beta: float = 1, alpha: float = 1
) -> Tensor:
    product = _product(left, right)
    return (product if alpha == 1 else product.mul_(alpha)).add_(start, alpha=beta)
