"""The coefficients of a sketched reply, through their section."""

import numpy as np
import pytest

from m22_flwr.exchange import sketched
from m22_flwr.sketch.count import Buckets
from m22_flwr.sketch.linear import Sketch
from tests.reply.helpers import normal

SHAPE = (200, 256)


def arrived(updates, bits):
    sketches = {name: Sketch.at_random(Buckets(name, SHAPE, 4, key=1), rank=1) for name in updates}
    sent = {name: sketches[name].project(update) for name, update in updates.items()}
    section = sketched.pack(sent, sketches, 0, bits * sketched.coded_values(sent) // 8)
    return sent, {name: own for name, (_, own) in sketched.unpack(section, sketches).items()}


def test_each_tensor_gets_the_same_share_of_noise_whatever_its_size():
    sent, found = arrived({f"w{size}": normal(0, SHAPE, size) for size in (1e-9, 1e-3, 1e6)}, 2)
    noises = [np.var(found[n].sums - sent[n].sums) / np.var(sent[n].sums) for n in sent]
    assert max(noises) < 0.12
    assert max(noises) == pytest.approx(min(noises), rel=0.4)


def test_rows_that_did_not_move_stay_zero():
    embedding = normal(0, SHAPE)
    embedding[::2] = 0
    _, found = arrived({"embedding": embedding, "body": normal(1, SHAPE), "idle": 0 * embedding}, 2)
    for part in (found["embedding"].sums, found["embedding"].rows):
        assert not part[::2].any()
        assert part[1::2].all()
    assert not any(part.any() for part in found["idle"])
