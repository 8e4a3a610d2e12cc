"""A version as flat arrays, which is how a node keeps it and a server saves it.

Each tensor has its codes if it is only rounded, and otherwise its values with the closed layers
added. The array "layout" has the names, shapes and dtypes, and "notes" the grids and open layers.
"""

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import layout_from_text, layout_text
from m22_flwr.store.lazy import Tensor
from m22_flwr.versions.integers import StepReader, StepWriter
from m22_flwr.versions.step import read_grid, read_layers, write_grid, write_layers
from m22_flwr.versions.version import Model, Published, Root, Rounded, Twin


def to_arrays(model: Model) -> dict[str, Tensor]:
    """Large arrays are lazy, or are those of `model` itself."""
    notes, places = StepWriter(), {name: place for place, name in enumerate(model)}
    arrays: dict[str, Tensor] = {}
    for place, tensor in enumerate(model.values()):
        root = tensor.root
        notes.out.flag(isinstance(root, Twin))
        if isinstance(root, Twin):
            notes.out.natural(places[root.name], 2)
            notes.out.flag(root.transposed)
        elif isinstance(root, Rounded) and not tensor.closed:
            notes.out.flag(True)
            write_grid(notes, root)
            arrays[str(place)] = root.codes
        else:
            notes.out.flag(False)
            arrays[str(place)] = tensor.settled()
        write_layers(notes, tensor, len(tensor.closed), None)
    arrays["layout"] = _bytes(layout_text({name: tensor.like for name, tensor in model.items()}))
    return arrays | {f"notes {at}": _bytes(section) for at, section in enumerate(notes.finish())}


def from_arrays(arrays: Tensors) -> dict[str, Published]:
    """The inverse. The result has views of `arrays`."""
    layout = layout_from_text(arrays["layout"].tobytes()) or {}
    count = sum(name.startswith("notes") for name in arrays)
    notes = StepReader(arrays[f"notes {at}"].tobytes() for at in range(count))
    names, model = list(layout), {}
    for place, (name, like) in enumerate(layout.items()):
        root: Root
        if notes.source.flag():
            root = Twin(names[notes.source.natural(2, most=len(names) - 1)], notes.source.flag())
        elif notes.source.flag():
            grid, patch = read_grid(notes, like)
            root = Rounded(name, grid, arrays[str(place)], patch)
        else:
            root = arrays[str(place)]
        model[name] = Published(like, root, *read_layers(notes, name, like.shape, None))
    return model


def _bytes(data: bytes) -> Array:
    return np.frombuffer(data, np.uint8)
