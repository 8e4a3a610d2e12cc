"""Mutates payloads and mends their checksum, so that the body's parser is reached.

python -m tests.codecs.fuzz 100000
"""

import dataclasses
import sys
import time
import tracemalloc
import warnings
import zlib
from collections import Counter

import numpy as np

from m22_flwr import M22Plus, PayloadError, decode
from m22_flwr.bitstream.container import unpack
from m22_flwr.codecs import decode_reply, encode_reply
from tests.codecs.models import CODECS, layout, small_update


def seeds():
    """Pairs of a sound payload and its model: bare updates and clients' replies."""
    update = small_update() | {"half": np.ones((3, 4), np.float16), "mask": np.ones(5, bool)}
    sent = {name: np.ones_like(tensor) for name, tensor in update.items()}
    trained = {name: np.abs(sent[name] + tensor) for name, tensor in update.items()}
    sent["norm.num_batches_tracked"] = np.array(1.0)
    pairs = []
    for codec in [*CODECS, *(M22Plus(rate=rate) for rate in (0.25, 0.5, 3, 12))]:
        pairs += [(codec.encode(update), update), (encode_reply(codec, trained, sent), sent)]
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
        data = _mutated(payload[:-4], rng)
        return data + zlib.crc32(data).to_bytes(4, "little")
    container = unpack(payload)
    name = rng.choice([name for name, section in container.sections.items() if section])
    change = {name: _mutated(container.sections[name], rng)}
    if name not in ("frame", "exact"):
        change = {"body": dataclasses.replace(container.body, **change)}
    if rng.random() < 0.03:
        change["codec"] = str(rng.choice([codec.name for codec in CODECS]))
    return dataclasses.replace(container, **change).pack()


def outcome(payload, model, *, reply):
    """ "refused" or "decoded". Anything else raises."""
    try:
        with warnings.catch_warnings(action="error"):
            tensors = decode_reply(payload, model) if reply else decode(payload, like=model)
    except PayloadError as error:
        if error.__cause__ is not None:  # The net for users' codecs must catch nothing of ours.
            raise
        return "refused"
    # A reply states its own dtypes.
    assert [row[: 3 - reply] for row in layout(tensors)] == [r[: 3 - reply] for r in layout(model)]
    assert all(np.isfinite(tensor.astype(np.float64)).all() for tensor in tensors.values())
    return "decoded"


def fuzz(count, seed=0):
    """The count of each outcome, the most CPU seconds and the most bytes that one decode took."""
    rng, pairs, outcomes = np.random.default_rng(seed), seeds(), Counter()
    slowest = largest = 0
    tracemalloc.start()
    try:
        for index in range(count):
            payload, model = pairs[index % len(pairs)]
            payload = mutant(payload, rng)
            reply = index % 2 == 1 and rng.random() < 0.7
            tracemalloc.reset_peak()
            held, started = tracemalloc.get_traced_memory()[0], time.process_time()
            outcomes[outcome(payload, model, reply=reply)] += 1
            slowest = max(slowest, time.process_time() - started)
            largest = max(largest, tracemalloc.get_traced_memory()[1] - held)
    finally:
        tracemalloc.stop()
    return outcomes, slowest, largest


if __name__ == "__main__":
    outcomes, slowest, largest = fuzz(int(sys.argv[1]), seed=1)
    print(f"{dict(outcomes)}; slowest {1e3 * slowest:.0f} ms; largest {largest / 1e3:.0f} kB")
