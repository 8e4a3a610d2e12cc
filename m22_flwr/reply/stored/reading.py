"""From any payload back to an update, or to a whole model."""

import numpy as np

from m22_flwr.arrays import Array, Tensors
from m22_flwr.bitstream.container import Container, unpack
from m22_flwr.bitstream.layout import cast, float_count, float_limit, is_float, is_number
from m22_flwr.bitstream.stream import require
from m22_flwr.codecs.base import codec_of
from m22_flwr.codecs.payload import opened, unseal
from m22_flwr.codecs.tensors.inputs import checked_arrays, peak
from m22_flwr.codecs.tensors.measures import is_identical
from m22_flwr.errors import PayloadError
from m22_flwr.reply.decoding import decode_model
from m22_flwr.reply.difference import plain_form, subtract
from m22_flwr.reply.stored.version_1 import decode_v1


def decode(payload: bytes, like: Tensors) -> dict[str, Array]:
    """Decompress a payload of any codec and any release.

    Args:
        payload: What a codec's `encode` returned, or what a node sent.
        like: Arrays with the update's names, shapes and dtypes, which never travel. For a node's
            payload, the model that the node received.

    Returns:
        The update, with the names, order, shapes and dtypes of `like`. Text that a node has
        changed is returned as it was sent.

    Raises:
        PayloadError: If the payload is truncated, damaged, foreign, too new or for another model,
            or is a sketched reply.

    Examples:
        >>> import numpy as np
        >>> from m22_flwr import M22Plus, decode
        >>> update = {"w": np.ones((100, 100), np.float32)}
        >>> round(float(decode(M22Plus().encode(update), like=update)["w"].mean()), 2)
        1.0
    """
    like = checked_arrays(like, any_dtype=bool(unpack(payload).frame))
    container = opened(payload, like)
    if container.frame:
        reply = decode_opened(container, like)
        tensors = {name: _update(reply.get(name), like[name]) for name in like}
    else:
        require(container.values == float_count(like), "its count of values is wrong")
        tensors = unseal(codec_of(container), container, like)
    return {name: _narrowed(tensors[name], like[name]) for name in like}


def decode_opened(container: Container, reference: Tensors) -> dict[str, Array]:
    """The model in a payload of any version. It may share tensors with `reference`."""
    if container.sketch:
        raise PayloadError(
            "This reply is sketched in bases that only the server of its round has. `m22 inspect` "
            "shows its sections. To store replies that decode alone, name a codec such as Unbiased."
        )
    return (decode_v1 if container.version == 1 else decode_model)(container, reference)


def _update(trained: Array | None, reference: Array) -> Array:
    if trained is None or trained.shape != reference.shape or is_identical(trained, reference):
        return np.zeros_like(reference)
    if not is_number(reference.dtype):
        return trained
    return subtract(cast(trained, reference.dtype), reference, plain_form(reference))


def _narrowed(tensor: Array, like: Array) -> Array:
    if (
        tensor.dtype != like.dtype
        and is_float(like.dtype)
        and peak(tensor) > (limit := float_limit(like.dtype))
    ):
        tensor = np.asarray(np.clip(tensor, -limit, limit))
    return tensor.astype(like.dtype, copy=False)
