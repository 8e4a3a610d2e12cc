"""A stored reply of format version 1."""

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.container import Container
from m22_flwr.bitstream.layout import (
    DTYPES,
    cast,
    dtype_named,
    float_count,
    in_wire_order,
    is_float,
    placeholder,
)
from m22_flwr.bitstream.stream import Reader, require
from m22_flwr.codecs.base import codec_of
from m22_flwr.codecs.payload import unseal
from m22_flwr.codecs.tensors.inputs import peak
from m22_flwr.reply.difference import ZERO_FLOOR, Form, TensorForm, add
from m22_flwr.reply.routes import DTYPE_BITS, TAG_BITS


def decode_v1(container: Container, reference: Tensors) -> dict[str, Array]:
    """The model in a reply that is already opened."""
    forms, kind = _read_frame(container.frame, reference), codec_of(container)
    layout = {name: placeholder(reference[name].shape, forms[name].dtype) for name in reference}
    require(container.values == float_count(layout), "its count of values is wrong")
    changed = {n: t for n, t in layout.items() if forms[n].form is not Form.UNCHANGED}
    tensors, lossless, reply = unseal(kind, container, changed), kind.lossless, {}
    for name, old in reference.items():
        entry = forms[name]
        if entry.form is Form.UNCHANGED:
            reply[name] = cast(old, entry.dtype).copy()
            sound = old.dtype == entry.dtype or np.array_equal(
                np.isfinite(reply[name]), np.isfinite(old)
            )
        else:
            decoded = tensors.pop(name)
            reply[name] = decoded if lossless else add(old, decoded, entry)
            sound = not is_float(entry.dtype) or bool(np.isfinite(peak(reply[name])))
        require(sound, f"tensor {name!r} is not finite")
    return reply


def _read_frame(section: bytes, reference: Tensors) -> dict[str, TensorForm]:
    source = Reader(section)
    source.bits(TAG_BITS)
    any_retyped, entries = source.flag(), {}
    for name, tensor in in_wire_order(reference).items():
        dtype = tensor.dtype
        if any_retyped and source.flag():
            code = source.bits(DTYPE_BITS)
            require(code < len(DTYPES), "a dtype is unknown")
            dtype = dtype_named(DTYPES[code])
        if not source.flag():
            entries[name] = TensorForm(dtype, Form.DIFFERENCE)
        elif not source.flag():
            entries[name] = TensorForm(dtype, Form.UNCHANGED)
        else:
            require(is_float(dtype) and tensor.size > 0, "a floor is out of place")
            form = Form.RATIO if source.flag() else Form.FLOORED
            entries[name] = TensorForm(dtype, form, -source.natural(2, most=-ZERO_FLOOR))
    source.finish()
    return entries
