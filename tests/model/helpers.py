"""A model's way through a payload and back."""

import numpy as np

from m22_flwr.codecs.payload import opened
from m22_flwr.reply.decoding import decode_model
from m22_flwr.reply.encoding import encode_model, route_model


def round_trip(model, reference, codec, policy):
    """The decoded model, and the payload's bits for each value."""
    payload = encode_model(route_model(model, reference, codec, policy), codec).payload
    bits = 8 * len(payload) / sum(tensor.size for tensor in model.values())
    return decode_model(opened(payload, reference), reference), bits


def normal(seed, shape, scale=1.0):
    return (scale * np.random.default_rng(seed).normal(size=shape)).astype(np.float32)


def mean_square(tensor):
    return float(np.mean(np.square(tensor, dtype=np.float64)))
