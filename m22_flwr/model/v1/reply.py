"""A client's whole trained model as a payload, given the model that it received, and back."""

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.container import Container
from m22_flwr.bitstream.layout import cast, float_count, is_float, placeholder
from m22_flwr.bitstream.stream import require
from m22_flwr.codecs.base import Codec, codec_of
from m22_flwr.codecs.payload import seal, unseal
from m22_flwr.codecs.tensors.inputs import checked_arrays, peak
from m22_flwr.codecs.tensors.roles import running_moments
from m22_flwr.codecs.tensors.sensitivity import statistic_tolerances
from m22_flwr.errors import UpdateError
from m22_flwr.model.difference import Form, TensorForm, add, choose_form, subtract
from m22_flwr.model.v1.frame import Frame


def encode_reply(
    codec: Codec, reply: Tensors, sent: Tensors, *, tag: int = 0, carry: Tensors | None = None
) -> bytes:
    """The payload from which `decode_reply` rebuilds `reply`.

    `reply` and `sent` have the same names and shapes, and may differ in dtypes. `carry` is added
    to the update before it is encoded. `tag` is any 32 bits that the decoder can insist on.
    """
    reply, sent, carry = checked_arrays(reply), checked_arrays(sent), carry or {}
    for name in sorted(reply.keys() | sent.keys()):
        if name not in reply or name not in sent or reply[name].shape != sent[name].shape:
            raise UpdateError(
                f"Tensor {name!r} is not of one shape in the trained and the received model. "
                "A model whose layout has changed must travel uncompressed."
            )
    variances = running_moments(reply)[1]
    entries: dict[str, TensorForm] = {}
    tensors: dict[str, Array] = {}
    for name, trained in reply.items():
        if _is_left_out(codec, trained, sent[name], carry.get(name)):
            entries[name] = TensorForm(trained.dtype, Form.UNCHANGED)
        elif codec.lossless:
            entries[name], tensors[name] = TensorForm(trained.dtype, Form.DIFFERENCE), trained
        else:
            entries[name] = choose_form(trained, sent[name], variance=name in variances)
            tensors[name] = subtract(trained, sent[name], entries[name], carry.get(name))
    frame = Frame(tag, entries).pack(sent)
    ratios = {name for name, entry in entries.items() if entry.form is Form.RATIO}
    tolerances = statistic_tolerances(reply, ratios)
    return seal(
        codec,
        tensors,
        reference=sent,
        values=float_count(reply),
        frame=frame,
        tolerances=tolerances,
    )


def decode_v1(container: Container, reference: Tensors) -> dict[str, Array]:
    """The model in a reply that is already opened."""
    frame, kind = Frame.unpack(container.frame, reference), codec_of(container)
    layout = {
        name: placeholder(reference[name].shape, frame.entries[name].dtype) for name in reference
    }
    require(container.values == float_count(layout), "its count of values is wrong")
    changed = {n: t for n, t in layout.items() if frame.entries[n].form is not Form.UNCHANGED}
    tensors, lossless, reply = unseal(kind, container, changed), kind.lossless, {}
    for name, old in reference.items():
        entry = frame.entries[name]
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


def _is_left_out(codec: Codec, trained: Array, reference: Array, carry: Array | None) -> bool:
    """Whether the tensor is frozen. That is also how a constant mask of −inf gets through."""
    if codec.lossless:
        if not is_float(trained.dtype) or np.isfinite(peak(trained)):
            return False
    elif carry is not None and carry.any():
        return False
    return bool(np.array_equal(trained, cast(reference, trained.dtype)))
