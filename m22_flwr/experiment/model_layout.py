"""The layout of a model that a user names by its file or by its size. No value is read."""

import math
import zipfile
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import dtype_named, float_count, is_float, is_float8, placeholder
from m22_flwr.errors import SettingsError
from m22_flwr.store.npy import typed
from m22_flwr.store.safetensors import read_safetensors

_SUFFIXES = {"k": 1e3, "m": 1e6, "b": 1e9, "g": 1e9}
_MOST_VALUES = 1e13


def model_layout(model: str, dtype: str | None) -> Tensors:
    """Return placeholders for a file's tensors, or for a count such as 82M.

    Floating-point tensors get `dtype`. Without one, float8 counts as bfloat16, as Flower cannot
    send it.
    """
    if Path(model).exists():
        found = _read(Path(model))
    else:
        found = {"weights": placeholder((_count(model),), np.dtype(np.float32))}
    layout = {}
    for name, tensor in found.items():
        own = dtype_named("bfloat16") if is_float8(tensor.dtype) else tensor.dtype
        layout[name] = placeholder(
            tensor.shape, dtype_named(dtype) if dtype and is_float(own) else own
        )
    if not float_count(layout):
        raise SettingsError(f"{model} has no floating-point values.")
    return layout


def _count(text: str) -> int:
    digits = text.lower().replace(",", "").strip()
    factor = _SUFFIXES.get(digits[-1:], 1)
    try:
        count = float(digits[:-1] if factor > 1 else digits) * factor
    except ValueError:
        count = math.nan
    if not 1 <= count <= _MOST_VALUES:
        raise SettingsError(
            f"{text!r} is no safetensors or npz file, and no count of values such as 82M or 1.5B."
        )
    return round(count)


def _read(path: Path) -> Tensors:
    """Return a file's tensors without reading their values."""
    try:
        if not zipfile.is_zipfile(path):
            return read_safetensors(path, one_variant=True)
        with zipfile.ZipFile(path) as archive:
            found = {}
            for name in archive.namelist():
                with archive.open(name) as file:
                    is_first = npy.read_magic(file) == (1, 0)
                    read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
                    shape, _, dtype = read(file)
                found[name] = typed(placeholder(shape, dtype))
            return found
    except (ValueError, TypeError, OSError, zipfile.BadZipFile) as error:
        raise SettingsError(
            f"{path} is no safetensors or npz file ({error}). Give its count of values instead."
        ) from error
