"""Names for the array types that pass between the layers."""

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A model or an update: tensors by name.
Tensors: TypeAlias = Mapping[str, Array]


class Shaped(Protocol):
    """What is known of a tensor without reading its values."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def ndim(self) -> int: ...
    @property
    def size(self) -> int: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    @property
    def nbytes(self) -> int: ...


#: Tensors of which only the names, shapes and dtypes are used.
Layout: TypeAlias = Mapping[str, Shaped]
AnyTensor = TypeVar("AnyTensor", bound=Shaped)
