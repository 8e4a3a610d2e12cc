"""Replies that take every route, and downlink blobs of every kind."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from m22_flwr import M22Plus, Unbiased, Uncompressed
from m22_flwr.codecs.payload import opened
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.reply.policy import Policy
from m22_flwr.reply.stored.reading import decode_opened
from m22_flwr.sketch.count import Buckets
from m22_flwr.sketch.linear import Sketch
from m22_flwr.store.base import Listing
from m22_flwr.versions.blob import Blob
from m22_flwr.versions.step import write_step
from m22_flwr.versions.version import exactly
from tests.flower.kinds import KINDS
from tests.reply.helpers import encoded
from tests.versions.helpers import eventful_run

SAMPLES = Path(__file__).parent / "samples"


def stored(path):
    with np.load(path) as tensors:
        return dict(tensors)


def decode_reply(payload, sent):
    """The whole model, where `decode` gives the update."""
    return decode_opened(opened(payload, sent), sent)


def _smaller(model):
    return {name: t[:16, :16].copy() if t.ndim == 2 else t for name, t in model.items()}


def models():
    """A model with each kind of tensor, and a reply to it that has some more."""
    rng = np.random.default_rng(0)
    sent = {name: kind.sent(rng) for name, kind in KINDS.items()}
    reply = {name: kind.reply(sent[name], rng) for name, kind in KINDS.items()}
    for model in (sent, reply):
        model["tied"] = model["weights"].T
        model["first moment"] = np.sqrt(model["second moment"]) * np.sign(sent["weights"])
        model["dead units"] = model["step"] * (np.arange(48) % 3 > 0)
    return _smaller(sent), _smaller(reply) | {"new": np.arange(5.0)}


def stored_replies(folder):
    """Pairs of a payload and its reference."""
    paths = sorted((SAMPLES / folder).glob("*-reply.m22"))
    return [(path.read_bytes(), stored(path.parent / "model.npz")) for path in paths]


def replies():
    """The same for replies as they are written now, and as only earlier releases wrote them."""
    sent, reply = models()
    ways = [
        (M22Plus(rate=4), Policy(rates=TensorRates((("step", 6.0),)))),
        (Unbiased(rate=4, seed=1), Policy(least_error=True)),
        (Uncompressed(), Policy(shared=False)),
    ]
    written = [(encoded(reply, sent, *way), sent) for way in ways]
    return written + stored_replies("v2-models") + stored_replies("v3")


def sketches():
    """What the server offered for the stored reply of version 4. The node declined one."""
    return {
        "rows": Sketch.at_random(Buckets("rows", (40, 64), 4, key=3), rank=2),
        "across": Sketch.at_random(Buckets("across", (40, 64), 6, key=3, across=True), rank=0),
        "declined": Sketch.at_random(Buckets("declined", (40, 64), 4, key=3), rank=1),
    }


def blobs():
    """Pairs of a blob and the tensors that its node holds."""
    versions = [version.tensors for _, version in eventful_run()]
    pairs = [({}, versions[-1]), *pairwise(versions)]
    found = []
    for held, new in pairs:
        layout = None if held.keys() == new.keys() else {n: t.like for n, t in new.items()}
        found.append((Blob(name=2, layout=layout, step=write_step(held, new)[0]), held))
    sent, reply = models()
    model = sent | {"weights": reply["weights"], "pruned": reply["pruned"]}
    payload = encoded(model, sent, M22Plus(rate=4), Policy(least_error=True, shared=False))
    found.append((Blob(name=3, base=Listing.of(sent), payload=payload), exactly(sent)))
    return [(blob.pack(), held) for blob, held in found]
