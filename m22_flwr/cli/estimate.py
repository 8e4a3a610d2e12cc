"""`m22 estimate`: the bytes, the memory and the disk that a run will take."""

import math
import zipfile
from argparse import Namespace
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from m22_flwr.arrays import Tensors
from m22_flwr.bitstream.layout import dtype_named, float_count, is_float, placeholder
from m22_flwr.checks import Problems
from m22_flwr.codecs.tensors.measures import raw_bytes
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.estimate import Run, estimate, memory, plain_bytes
from m22_flwr.store.base import as_arrays
from m22_flwr.text import format_bytes

_SUFFIXES = {"k": 1e3, "m": 1e6, "b": 1e9, "g": 1e9}
_MOST_VALUES, _MOST_ROUNDS, _MOST_NODES = 1e13, 100_000, 1e9


def execute(arguments: Namespace) -> None:
    """Print the range for one node, and the memory and disk of both sides."""
    with Problems("m22 estimate") as problems:
        problems.positive("--nodes", arguments.nodes, _MOST_NODES)
        problems.positive("--rounds", arguments.rounds, _MOST_ROUNDS)
        problems.positive("--fraction", arguments.fraction, 1)
        if not 0 <= arguments.fraction_evaluate <= 1:
            problems.add("--fraction-evaluate must be from 0 to 1.")
    run = Run(
        model=_layout(arguments.model, arguments.dtype),
        nodes=arguments.nodes,
        rounds=arguments.rounds,
        training=max(arguments.fraction, 1 / arguments.nodes),
        evaluating=arguments.fraction_evaluate,
        quality=arguments.quality,
        has_base=arguments.base,
    )
    low, high = estimate(run)
    totals = low.up + low.down, high.up + high.down
    size, plain = raw_bytes(run.model), plain_bytes(run)
    print(f"The model has {float_count(run.model):,} values, in {format_bytes(size)}.")
    print(f"In a round, {run.training:.0%} of the nodes train and {run.evaluating:.0%} evaluate.")
    print(f"Each node, over {run.rounds} rounds of FedAvg with Adaptive() both ways:")
    print(f"  up      {_range(low.up, high.up)}")
    print(f"  down    {_range(low.down, high.down)}")
    ratios = f"{plain / max(totals):.0f} to {plain / min(totals):.0f} times smaller"
    print(f"  in all  {_range(*totals)}, in place of {format_bytes(plain)}: {ratios}")
    print(f"All {run.nodes:,} nodes, and so the server: {_range(*(run.nodes * t for t in totals))}")
    node, server = map(format_bytes, memory(run, high))
    print(f"Memory, beside Flower and training: {node} on a node, and {server} on the server.")
    print(f"Disk for copies: up to {format_bytes(size)} on a node, and none on the server.")


def _range(*sizes: float) -> str:
    return " to ".join(dict.fromkeys(map(format_bytes, sorted(sizes))))


def _layout(model: str, dtype: str | None) -> Tensors:
    """Return placeholders for a file's tensors, or for a count such as 82M."""
    if Path(model).exists():
        found = _read(Path(model))
    else:
        found = {"weights": placeholder((_count(model),), np.dtype(np.float32))}
    if not float_count(found):
        raise SettingsError(f"{model} has no floating-point values.")
    return {
        name: placeholder(t.shape, dtype_named(dtype) if dtype and is_float(t.dtype) else t.dtype)
        for name, t in found.items()
    }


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
            return as_arrays(path)
        with zipfile.ZipFile(path) as archive:
            found = {}
            for name in archive.namelist():
                with archive.open(name) as file:
                    is_first = npy.read_magic(file) == (1, 0)
                    read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
                    shape, _, dtype = read(file)
                found[name] = placeholder(shape, dtype)
            return found
    except (ValueError, TypeError, OSError, zipfile.BadZipFile) as error:
        raise SettingsError(
            f"{path} is no safetensors or npz file ({error}). Give its count of values instead."
        ) from error
