"""Work is linear in the number of tensors, and the searches still find what they look for."""

import sys

import numpy as np
import pytest

from m22_flwr import M22Plus, Unbiased
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.codecs.tensors.search import Nearest
from m22_flwr.reply.encoding import route_model
from m22_flwr.reply.policy import Policy
from m22_flwr.reply.routes import Kind
from tests.reply.helpers import normal, round_trip

SHAPE = (16, 32)
POLICY = Policy(tolerance=0.1, keeps_structure=True, is_reply=True)


def weights(count, seed=0, scale=1.0):
    return {f"w{i}": normal([seed, i], SHAPE, scale) for i in range(count)}


def trained(count):
    sent, steps = weights(count), weights(count, 1, 0.05)
    return {name: sent[name] + steps[name] for name in sent}, sent


def steps(count):
    return weights(count, 1, 0.05), weights(count)


def same_diagonals(count):
    model, sent = trained(count)
    for tensor in model.values():
        np.fill_diagonal(tensor, 1)
    return model, sent


def with_extremes(value):
    def renamed(count):
        sent = weights(count)
        for tensor in sent.values():
            tensor[0, 1] = value
        return {f"new {name}": tensor for name, tensor in sent.items()}, weights(count, 2) | {
            f"old {name}": tensor for name, tensor in sent.items()
        }

    return renamed


def moments(count):
    model = {}
    for i in range(count // 2):
        roots = np.exp(normal([3, i], SHAPE))
        model |= {f"exp_avg.{i}": roots * normal([4, i], SHAPE), f"exp_avg_sq.{i}": roots**2}
    return model, {name: 0.9 * tensor for name, tensor in model.items()}


def calls(function, *arguments):
    """How many functions it calls, in Python and in C."""
    count = 0

    def profile(frame, event, argument):
        nonlocal count
        count += 1

    sys.setprofile(profile)
    try:
        function(*arguments)
    finally:
        sys.setprofile(None)
    return count


@pytest.mark.parametrize(
    ("make", "codec"),
    [
        (trained, Unbiased(rate=2, seed=0)),
        (trained, M22Plus(rate=2)),
        (steps, Unbiased(rate=2, seed=0)),
        (same_diagonals, Unbiased(rate=2, seed=0)),
        (with_extremes(-np.inf), Unbiased(rate=2, seed=0)),
        (with_extremes(1e35), Unbiased(rate=2, seed=0)),
        (moments, Unbiased(rate=2, seed=0)),
    ],
)
def test_four_times_the_tensors_take_four_times_the_calls(make, codec):
    round_trip(*make(10), codec, POLICY)  # Fills the caches.
    few, many = (calls(round_trip, *make(count), codec, POLICY) for count in (50, 200))
    assert many < 4.4 * few


def test_a_rate_for_each_tensor_is_looked_up():
    few, many = (TensorRates(tuple((f"w{i}", 2.0) for i in range(n))) for n in (10, 1000))
    assert few.of("w9") == many.of("w999") == 2
    assert calls(few.of, "w9") == calls(many.of, "w999")


def test_a_search_compares_a_bounded_number_of_samples(monkeypatch):
    rows, vecdot = [], np.vecdot
    search = Nearest(list(normal(0, (2000, 8))))
    monkeypatch.setattr(np, "vecdot", lambda a, b: rows.append(len(a)) or vecdot(a, b))
    for seen in normal(1, (2000, 8)):
        search.place(seen)
    assert sum(rows) <= 3 * 64 * 2000


def test_a_reply_to_the_second_of_two_large_models_finds_its_sources():
    sent, step = weights(600), normal(1, SHAPE, 0.05)
    reply = {f"w{i}": sent[f"w{300 + i}"] + step for i in range(300)}
    routes = route_model(reply, sent, Unbiased(), POLICY).routes
    assert [route.source for route in routes.values()] == [f"w{i}" for i in range(300, 600)]


def test_each_first_moment_finds_its_second():
    routes = route_model(*moments(400), Unbiased(), POLICY).routes
    seconds = [routes[f"exp_avg.{i}"].ceiling[0] for i in range(200)]
    assert seconds == [f"exp_avg_sq.{i}" for i in range(200)]


def test_ties_are_found_among_look_alikes():
    model, sent = same_diagonals(10)
    model |= {"copy": model["w0"].copy(), "transpose": model["w9"].T}
    routes = route_model(model, sent, Unbiased(), POLICY).routes
    ties = {n: (r.twin, r.transposed) for n, r in routes.items() if r.kind is Kind.TIED}
    assert ties == {"copy": ("w0", False), "transpose": ("w9", True)}
