"""A tree of plain values and arrays as a flat dict of bytes, which any array format can hold.

    m22.tree     JSON: the version, and the tree with `{"\\0": N}` in the place of array N
    m22.layout   the arrays' dtypes and shapes, as in a node's state file
    m22.sum      the `files.checksum` of the tree and the arrays, little-endian
    m22.N        the bytes of array N

Other keys are ignored, so the dict may share a file with the model.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from m22_flwr.arrays import Array
from m22_flwr.bitstream.layout import layout_from_text, layout_text
from m22_flwr.errors import PayloadError
from m22_flwr.store.files import checksum

VERSION = 2
_ARRAY = "\0"
_FIX = "Load an earlier checkpoint, or go on without: that costs only bytes and the old ledger."


def flattened(tree: object) -> dict[str, Array]:
    """Large arrays are not copied, so the result is read-only."""
    arrays: dict[str, Array] = {}

    def placed(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        assert isinstance(value, np.ndarray), value
        # A small array may be a count that the run goes on changing.
        copy = True if value.ndim == 1 else None
        native = value.dtype.newbyteorder("=") if value.dtype.kind in "biuf" else None
        arrays[f"m22.{len(arrays)}"] = np.array(value, native, order="C", copy=copy)
        return {_ARRAY: len(arrays) - 1}

    text = _bytes(json.dumps({"version": VERSION, "tree": tree}, default=placed).encode())
    flat = {"m22.tree": text, "m22.layout": _bytes(layout_text(arrays))}
    flat |= {name: array.reshape(-1).view(np.uint8) for name, array in arrays.items()}
    flat["m22.sum"] = _bytes(checksum(flat).to_bytes(4, "little"))
    for array in flat.values():
        array.flags.writeable = False
    return flat


def unflattened(flat: Mapping[str, Any]) -> tuple[int, Any]:
    """The version, and the tree with arrays of its own. Raises `PayloadError` if it is damaged."""
    if not isinstance(flat, Mapping) or "m22.tree" not in flat:
        raise PayloadError(
            "This is not what state_dict() returned: it has no key 'm22.tree'. After "
            "np.savez(path, **strategy.state_dict()), pass np.load(path)."
        )
    try:
        found = {name: np.array(flat[name], np.uint8) for name in ("m22.tree", "m22.layout")}
        if (version := json.loads(found["m22.tree"].tobytes())["version"]) not in (1, VERSION):
            raise PayloadError(
                f"The saved state has version {version!r}, and this release reads up to version "
                f"{VERSION}. Upgrade m22-flwr."
            )
        layout = layout_from_text(found["m22.layout"].tobytes()) or {}
        found |= {name: np.array(flat[name], np.uint8) for name in layout}
        is_whole = np.asarray(flat["m22.sum"]).tobytes() == checksum(found).to_bytes(4, "little")
    except PayloadError:
        raise
    except Exception as error:  # Whatever the user's file format raises for a damaged file.
        raise PayloadError(f"The saved state cannot be read: {error!r}. {_FIX}") from error
    if not is_whole:
        raise PayloadError(f"The saved state is damaged: its checksum does not fit. {_FIX}")
    arrays = [found[name].view(like.dtype).reshape(like.shape) for name, like in layout.items()]
    text = found["m22.tree"].tobytes()
    fields = json.loads(text, object_hook=lambda d: arrays[d[_ARRAY]] if _ARRAY in d else d)
    return version, fields["tree"]


def _bytes(data: bytes) -> Array:
    return np.frombuffer(data, np.uint8)
