"""Payloads of version 2 that take every route, and downlink blobs of every kind."""

from dataclasses import replace

import numpy as np

from m22_flwr import M22Plus, Unbiased, Uncompressed
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.reply.encoding import encode_model, route_model, take_directions
from m22_flwr.reply.policy import Policy, Subspace
from m22_flwr.reply.strong.factors import Factors
from m22_flwr.sketch.count import Slot, folded_shape
from m22_flwr.references import catching_up, coding
from m22_flwr.references.blob import Blob
from m22_flwr.references.steps import Step
from m22_flwr.store.base import Listing
from tests.flower.kinds import KINDS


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


def replies():
    """By name: a payload, and its reference."""
    sent, reply = models()
    subspace = Subspace(key=3, folds={"weights": 3, "range": 2})
    ways = {
        "m22plus": (M22Plus(rate=4), Policy(rates=TensorRates((("step", 6.0),)))),
        "subspace": (Unbiased(rate=4, seed=1), Policy(subspace=subspace, least_error=True)),
        "gains": (Unbiased(rate=4, seed=1), Policy(least_error=True)),
        "lossless": (Uncompressed(), Policy(shared=False)),
    }
    return {
        name: (encode_model(route_model(reply, sent, codec, policy), codec).payload, sent)
        for name, (codec, policy) in ways.items()
    } | {"directions": directed_reply()}


def matrices():
    rng = np.random.default_rng(0)
    return {name: rng.standard_normal((40, 64), "f4") for name in ("rows", "across", "twin")}


def strong_step(rng):
    return Factors(rng.standard_normal((40, 2), "f4"), rng.standard_normal((2, 64), "f4") / 10)


def directed_reply():
    sent, rng, codec = matrices(), np.random.default_rng(1), Unbiased(rate=1, seed=1)
    reply = {
        name: np.asarray(
            strong_step(rng).added_to(tensor + rng.standard_normal((40, 64), "f4") / 50)
        )
        for name, tensor in sent.items()
    }
    folds = {"rows": 4, "across": 40}
    subspace = Subspace(key=3, folds=folds, has_directions=True, across=["across"])
    routing = route_model(reply, sent, codec, Policy(subspace=subspace, is_reply=True))
    take_directions(routing)
    return encode_model(routing, codec).payload, sent


def stepped_blob():
    held, rng = matrices(), np.random.default_rng(2)
    slots = [Slot("rows", 4, 0), Slot("rows", 6, 1), Slot("across", 40, 1, across=True)]
    shorts = {
        slot: rng.standard_normal(folded_shape((40, 64), slot.fold, slot.across), "f4") / 50
        for slot in slots
    }
    step = Step(dict.fromkeys(["rows", "across"], (40, 64)), shorts, {"rows": strong_step(rng)})
    steps, _ = catching_up.encode(step, {"twin": "rows"}, held, held, Unbiased(rate=4, seed=1))
    return Blob(name=4, copy=1, steps=steps).pack(), held


def quick_blob():
    """A whole model whose codes are deflated."""
    model, codec = matrices(), Unbiased(rate=6, seed=1)
    routing = route_model(model, {}, codec, Policy(whole=True, is_quick=True))
    return Blob(name=5, whole=encode_model(routing, codec).payload).pack(), {}


def blobs():
    """By name: a blob, and the reference that its node holds."""
    sent, reply = models()
    codec = M22Plus(rate=4)
    codecs = coding.Codecs(folded=codec, changed=codec, whole=codec, stepped=codec, policy=Policy())
    whole, copy, _ = coding.encode(
        sent, {}, coding.Split(whole=sent), codecs, Blob(name=1, keep=True)
    )
    moved = {name: reply[name] for name in ("weights", "tied", "pruned", "int8", "second moment")}
    model = dict(reversed((sent | moved).items()))
    envelope = Blob(name=2, copy=1, keep=True)
    changes, *_ = coding.encode(model, copy, coding.Split(changed=moved), codecs, envelope)
    listing = Listing.of(sent)
    base = {name: sent[name] for name in listing.layout}
    ways = coding.Split(
        folded={"weights": reply["weights"]},
        changed={name: reply[name] for name in ("range", "pruned", "second moment")},
        exact={name: t for name, t in reply.items() if name not in base},
        subspace=Subspace(key=3, folds={"weights": 2}),
    )
    model = sent | ways.folded | ways.changed | ways.exact
    codecs = replace(codecs, folded=Unbiased(rate=8, seed=1))
    on_base, *_ = coding.encode(model, base, ways, codecs, Blob(name=3, base=listing))
    return {
        "whole": (whole.pack(), {}),
        "changes": (changes.pack(), copy),
        "base": (on_base.pack(), base),
        "steps": stepped_blob(),
        "quick": quick_blob(),
    }
