"""A model's way through a payload and back."""

import numpy as np

from m22_flwr.codecs.payload import opened
from m22_flwr.reply.decoding import decode_model
from m22_flwr.reply.encoding import encode_model, route_model
from m22_flwr.reply.policy import Policy


def encoded(model, reference, codec, policy, **options):
    return encode_model(route_model(model, reference, codec, policy), codec, **options).payload


def round_trip(model, reference, codec, policy):
    """The decoded model, and the payload's bits for each value."""
    payload = encoded(model, reference, codec, policy)
    bits = 8 * len(payload) / sum(tensor.size for tensor in model.values())
    return decode_model(opened(payload, reference), reference), bits


def replied(codec, trained, sent):
    """What the server makes of a node's reply under a fixed codec."""
    return round_trip(trained, sent, codec, Policy(is_reply=True))[0]


def normal(seed, shape, scale=1.0):
    return (scale * np.random.default_rng(seed).normal(size=shape)).astype(np.float32)


def mean_square(tensor):
    return float(np.mean(np.square(tensor, dtype=np.float64)))
