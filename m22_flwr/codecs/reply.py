"""A client's whole trained model as a payload, given the model that it received."""

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.layout import float_count, is_float
from m22_flwr.codecs.base import Codec, seal
from m22_flwr.codecs.difference import cast, choose_entry, subtract
from m22_flwr.codecs.frame import Entry, Form, Frame
from m22_flwr.codecs.inputs import as_tensors, peak
from m22_flwr.codecs.roles import running_moments
from m22_flwr.codecs.units import statistic_units
from m22_flwr.errors import UpdateError


def encode_reply(
    codec: Codec, reply: Tensors, sent: Tensors, *, tag: int = 0, carry: Tensors | None = None
) -> bytes:
    """The payload from which `decode_reply` rebuilds `reply`.

    `reply` and `sent` have the same names and shapes, and may differ in dtypes. `carry` is added
    to the update before it is encoded. `tag` is any 32 bits that the decoder can insist on.
    """
    reply, sent, carry = as_tensors(reply), as_tensors(sent), carry or {}
    for name in sorted(reply.keys() | sent.keys()):
        if name not in reply or name not in sent or reply[name].shape != sent[name].shape:
            raise UpdateError(
                f"Tensor {name!r} is not of one shape in the trained and the received model. "
                "A model whose layout has changed must travel uncompressed."
            )
    variances = running_moments(reply)[1]
    entries: dict[str, Entry] = {}
    tensors: dict[str, Array] = {}
    for name, trained in reply.items():
        if _is_left_out(codec, trained, sent[name], carry.get(name)):
            entries[name] = Entry(trained.dtype, Form.UNCHANGED)
        elif codec.lossless:
            entries[name], tensors[name] = Entry(trained.dtype, Form.DIFFERENCE), trained
        else:
            entries[name] = choose_entry(trained, sent[name], variance=name in variances)
            tensors[name] = subtract(trained, sent[name], entries[name], carry.get(name))
    frame, units = Frame(tag, entries).pack(sent), statistic_units(reply, entries)
    return seal(codec, tensors, layout=sent, values=float_count(reply), frame=frame, units=units)


def _is_left_out(codec: Codec, trained: Array, received: Array, carry: Array | None) -> bool:
    """Whether the tensor is frozen. That is also how a constant mask of −inf gets through."""
    if codec.lossless:
        if not is_float(trained.dtype) or np.isfinite(peak(trained)):
            return False
    elif carry is not None and carry.any():
        return False
    return bool(np.array_equal(trained, cast(received, trained.dtype)))
