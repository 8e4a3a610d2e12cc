"""Names for the array types that pass between the layers."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A model or an update: tensors by name.
Tensors: TypeAlias = Mapping[str, Array]
