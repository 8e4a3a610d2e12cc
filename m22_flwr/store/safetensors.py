"""The tensors of a safetensors file or folder, mapped and not read.

The format is a length of 8 bytes, a JSON header of that length, and then the values. Its own
library would need torch for bfloat16, and copies each tensor.
"""

import json
import re
from pathlib import Path

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import dtype_named
from m22_flwr.errors import SettingsError
from m22_flwr.store.lazy import mapped

_SUFFIX = ".safetensors"
_SHARD_NUMBER = re.compile(r"-\d+-of-\d+")
_LENGTH_BYTES = 8
# The format's own limit.
_LONGEST_HEADER = 100_000_000
# A tensor of another dtype, such as float4, cannot be one of the server's, and is left out.
_DTYPES = {
    "F64": "float64",
    "F32": "float32",
    "F16": "float16",
    "BF16": "bfloat16",
    "F8_E4M3": "float8_e4m3fn",
    "F8_E5M2": "float8_e5m2",
    "BOOL": "bool",
    **{f"I{bits}": f"int{bits}" for bits in (8, 16, 32, 64)},
    **{f"U{bits}": f"uint{bits}" for bits in (8, 16, 32, 64)},
}


def read_safetensors(path: Path, *, one_variant: bool = False) -> dict[str, Array]:
    """The tensors of a file, or of all such files in a folder, as a sharded model has them.

    A folder may hold a model several times, as with `model.fp16.safetensors`. `one_variant` takes
    only the files of the shortest name.
    """
    path = path.expanduser()
    try:
        files = [path]
        if path.is_dir():
            files = sorted(file for file in path.iterdir() if _is_shard(file))
        if not files:
            raise SettingsError(
                f"The base {path} holds no {_SUFFIX} file. Name the model's folder."
            )
        if one_variant:
            shortest = min(map(_variant, files), key=len)
            files = [file for file in files if _variant(file) == shortest]
        tensors: dict[str, Array] = {}
        for file in files:
            # Two models in one folder may use the same names.
            own = _read_file(file)
            tensors |= {f"{file.stem}/{n}" if n in tensors else n: t for n, t in own.items()}
    except OSError as error:
        raise SettingsError(
            f"The base {path} cannot be read: {error.strerror}. A base is a safetensors file or "
            "folder, or a mapping or a list of arrays."
        ) from error
    return tensors


def _variant(file: Path) -> str:
    return _SHARD_NUMBER.sub("", file.stem)


def _is_shard(file: Path) -> bool:
    """macOS leaves a hidden twin of each file on other disks."""
    return file.suffix.lower() == _SUFFIX and not file.name.startswith(".")


def _read_file(path: Path) -> dict[str, Array]:
    try:
        with path.open("rb") as file:
            data = mapped(file.fileno())
        length = int.from_bytes(data[:_LENGTH_BYTES].tobytes(), "little")
        if length > min(_LONGEST_HEADER, len(data)):
            raise ValueError("it has no header")
        header = json.loads(data[_LENGTH_BYTES : _LENGTH_BYTES + length].tobytes())
        values, tensors = data[_LENGTH_BYTES + length :], {}
        for name, entry in header.items():
            if name != "__metadata__" and entry["dtype"] in _DTYPES:
                start, stop = entry["data_offsets"]
                dtype = dtype_named(_DTYPES[entry["dtype"]])
                tensors[name] = np.asarray(values[start:stop]).view(dtype).reshape(entry["shape"])
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise SettingsError(
            f"The base {path} is no whole safetensors file ({error}). Download it again, or "
            "give base= the arrays of a file in another format."
        ) from error
    return tensors
