"""Mutates payloads and mends their checksum, so that the body's parser is reached.

python -m tests.codecs.fuzz 100000
"""

import dataclasses
import sys
import time
import tracemalloc
import warnings
from collections import Counter
from functools import partial

import numpy as np

from m22_flwr import M22Plus, PayloadError, SettingsError, decode
from m22_flwr.bitstream.container import unpack, with_checksum
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.exchange import sketched
from m22_flwr.exchange.answers import Refusal
from m22_flwr.exchange.secure.instructions import plan_text, read_plan
from m22_flwr.planner.secure import Margin, plan_secure
from m22_flwr.planner.uplink import Aggregation
from m22_flwr.reply.policy import Policy
from m22_flwr.store.base import Listing
from m22_flwr.versions.blob import Blob
from m22_flwr.versions.version import all_values
from tests.codecs import rich
from tests.codecs.models import CODECS, layout, small_update
from tests.reply.helpers import encoded


def seeds():
    """Pairs of a sound payload and its model: bare updates and clients' replies."""
    update = small_update() | {"half": np.ones((3, 4), np.float16), "mask": np.ones(5, bool)}
    sent = {name: np.ones_like(tensor) for name, tensor in update.items()}
    trained = {name: np.abs(sent[name] + tensor) for name, tensor in update.items()}
    sent["norm.num_batches_tracked"] = np.array(1.0)
    pairs = []
    for codec in [*CODECS, *(M22Plus(rate=rate) for rate in (0.25, 0.5, 3, 12))]:
        pairs += [(codec.encode(update), update), (encoded(trained, sent, codec, Policy()), sent)]
    return pairs


def _mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 1, 2, 8])):
        # Most of a section's structure is in its first bytes.
        at = int(len(data) * rng.random() ** rng.choice([1, 4]))
        kind, span = rng.integers(6), int(rng.integers(1, 9))
        if kind < 2 and data:
            data[at] ^= 1 << rng.integers(8)
        elif kind == 2:
            data[at : at + span] = bytes([rng.choice([0, 0x7F, 0x80, 0xFF])]) * span
        elif kind == 3:
            data[at : at + span] = rng.bytes(span)
        elif kind == 4:
            data[at:at] = rng.bytes(span)
        else:
            del data[at : at + span if rng.random() < 0.5 else None]
    return bytes(data)


def mutant(payload, rng):
    if rng.random() < 0.15:
        return with_checksum([_mutated(payload[:-4], rng)])
    container = unpack(payload)
    name = rng.choice([name for name, section in container.sections.items() if section])
    change = {name: _mutated(container.sections[name], rng)}
    if name not in ("frame", "exact", "parts", "report", "directions", "sketch"):
        change = {"body": dataclasses.replace(container.body, **change)}
    if rng.random() < 0.03:
        change["codec"] = str(rng.choice([codec.name for codec in CODECS]))
    return dataclasses.replace(container, **change).pack()


def outcome(payload, model, *, reply):
    """ "refused" or "decoded". Anything else raises."""
    try:
        with warnings.catch_warnings(action="error"):
            tensors = rich.decode_reply(payload, model) if reply else decode(payload, like=model)
    except PayloadError as error:
        if error.__cause__ is not None:  # The net for users' codecs must catch nothing of ours.
            raise
        return "refused"
    assert reply or layout(tensors) == layout(model)  # A reply states its own.
    assert all(np.isfinite(tensor.astype(np.float64)).all() for tensor in tensors.values())
    return "decoded"


def blob_mutant(data, rng):
    if rng.random() < 0.4:
        return with_checksum([_mutated(data[:-4], rng)])
    blob = Blob.unpack(data)
    if blob.payload:
        return dataclasses.replace(blob, payload=mutant(blob.payload, rng)).pack()
    step, at = list(blob.step), rng.choice([at for at, each in enumerate(blob.step) if each])
    step[at] = _mutated(step[at], rng)
    return dataclasses.replace(blob, step=step).pack()


def refusing(read, error=PayloadError):
    """`read` as a function that gives an outcome. Only `error` is a refusal."""

    def read_outcome(data, held):
        try:
            with warnings.catch_warnings(action="error"):
                read(data, held)
        except error as refusal:
            if refusal.__cause__ is not None:
                raise
            return "refused"
        return "decoded"

    return read_outcome


def read_blob(data, held):
    blob = Blob.unpack(data)
    version = blob.applied(held)
    for name, tensor in all_values(version).items():
        assert np.asarray(tensor).shape == version[name].like.shape


def read_sketch(section, sketches):
    for sketch, coefficients in sketched.unpack(section, sketches).values():
        assert np.asarray(sketch.expand(coefficients)).shape == sketch.buckets.shape


def read_listing(data, held):
    Listing.unpack(data).find(held.values())


def read_refusal(data, _):
    assert isinstance(Refusal.from_text(data.decode("latin-1")), Refusal)


def read_secure_plan(data, model):
    read_plan(data.decode("latin-1"), model)


def small_parsers():
    """A base's listing, a node's refusal, and the plan of a secure round."""
    model = small_update()
    options = {"weight": 1, "rates": TensorRates(), "sizes": {}, "margin": Margin()}
    plan = plan_text(plan_secure(model, Aggregation.MEAN, keys=(1, 2), nodes=3, **options))
    refusal = Refusal(7, "its base has changed", "0110").to_text()
    return [
        (_mutated, refusing(read_listing), Listing.of(model).pack(), model),
        (_mutated, refusing(read_refusal), refusal.encode(), None),
        (_mutated, refusing(read_secure_plan, SettingsError), plan.encode(), model),
    ]


def payloads():
    pairs = [*seeds(), *rich.stored_replies("v1") * 2]
    return [(mutant, partial(outcome, reply=i % 4 == 1), *pair) for i, pair in enumerate(pairs)]


def blobs():
    read = refusing(read_blob, (PayloadError, SettingsError))  # The second is another protocol.
    return [(blob_mutant, read, *pair) for pair in rich.blobs()]


def sketch_section():
    [(payload, _)] = rich.stored_replies("v4")
    return [(_mutated, refusing(read_sketch), unpack(payload).sketch, rich.sketches())]


#: Each gives tuples of how to mutate, how to read, a sound input, and what its reader holds.
CASES = {
    "payloads": payloads,
    "replies": lambda: [(mutant, refusing(rich.decode_reply), *pair) for pair in rich.replies()],
    "sketch": sketch_section,
    "blobs": blobs,
    "texts": small_parsers,
}


def fuzz(cases, count, seed=0):
    """The count of each outcome, the most CPU seconds and the most bytes that one decode took."""
    rng, outcomes = np.random.default_rng(seed), Counter()
    slowest = largest = 0
    tracemalloc.start()
    try:
        for index in range(count):
            mutate, read, payload, model = cases[index % len(cases)]
            payload = mutate(payload, rng)
            tracemalloc.reset_peak()
            held, started = tracemalloc.get_traced_memory()[0], time.process_time()
            outcomes[read(payload, model)] += 1
            slowest = max(slowest, time.process_time() - started)
            largest = max(largest, tracemalloc.get_traced_memory()[1] - held)
    finally:
        tracemalloc.stop()
    return outcomes, slowest, largest


if __name__ == "__main__":
    for kind, cases in CASES.items():
        outcomes, slowest, largest = fuzz(cases(), int(sys.argv[1]) // len(CASES), seed=1)
        print(f"{kind}: {dict(outcomes)}; {1e3 * slowest:.0f} ms; {largest / 1e3:.0f} kB")
