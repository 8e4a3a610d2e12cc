"""A positive semidefinite matrix travels exactly, and other square tensors are compressed."""

import ml_dtypes
import numpy as np
import pytest

from m22_flwr import M22, M22Plus, Unbiased, Uncompressed
from m22_flwr.codecs.tensors.structure import constraints
from m22_flwr.reply.policy import Policy
from tests.reply.helpers import normal, round_trip


def covariance(seed, rank=200, dtype=np.float64):
    points = normal(seed, (48, rank)).astype(dtype)
    weighted = points * np.linspace(0.1, 1, rank, dtype=dtype)
    return weighted @ points.T / rank  # The two triangles are rounded differently.


def kernel(seed):
    points = normal(seed, 48)
    return np.exp(-np.square(points[:, None] - points))


def projection(seed):
    basis = np.linalg.qr(normal(seed, (48, 47)))[0]
    return np.eye(48, dtype=np.float32) - basis @ basis.T


def dead_feature(seed):
    matrix = covariance(seed)
    matrix[0] = matrix[:, 0] = 0
    return matrix


SEMIDEFINITE = {
    "covariance": covariance,
    "float32": lambda seed: covariance(seed, dtype=np.float32),
    "float16": lambda seed: covariance(seed).astype(np.float16),
    "bfloat16": lambda seed: covariance(seed).astype(ml_dtypes.bfloat16),
    "stack": lambda seed: np.array([covariance([seed, i]) * 100.0**i for i in range(3)]),
    "precision": lambda seed: np.linalg.inv(covariance(seed, 49, np.float32)),
    "rank one": lambda seed: covariance(seed, 1, np.float32),
    "kernel": kernel,
    "projection": projection,
    "diagonal": lambda seed: np.diag(np.square(normal(seed, 48))),
    "dead feature": dead_feature,
}
WAYS = {
    "unbiased up": (Unbiased(rate=1), Policy(tolerance=0.1, keeps_structure=True)),
    "m22 up": (M22(rate=1), Policy()),
    "down": (M22Plus(rate=1), Policy(least_error=True, shared=False)),
    "lossless down": (Uncompressed(), Policy(shared=False)),
}
OTHERS = {
    "weight": normal(0, (64, 64)),
    "positive": np.abs(normal(0, (64, 64))),
    "near the identity": np.eye(64, dtype=np.float32) + normal(0, (64, 64), 1e-4),
    "convolution": normal(0, (16, 16, 3, 3)),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", SEMIDEFINITE)
def test_it_arrives_exactly(kind, way):
    sent, model = ({"m": SEMIDEFINITE[kind](s), "w": normal(s, (64, 128))} for s in (1, 2))
    decoded, _ = round_trip(model, sent, *WAYS[way])
    assert decoded["m"].tobytes() == model["m"].tobytes()


@pytest.mark.parametrize("kind", OTHERS)
def test_a_weight_is_told_apart_by_its_first_row(kind, monkeypatch):
    sizes = []
    peak = constraints.peak
    monkeypatch.setattr(constraints, "peak", lambda t: sizes.append(t.size) or peak(t))
    assert not constraints.looks_semidefinite(OTHERS[kind])
    assert sizes == [OTHERS[kind].shape[-1] - 1] * 2


def test_a_symmetric_matrix_that_is_indefinite_is_compressed():
    matrix = OTHERS["weight"] + OTHERS["weight"].T
    decoded, bits = round_trip({"m": matrix}, {"m": 0.9 * matrix}, Unbiased(rate=1), Policy())
    assert bits <= 1
    np.testing.assert_array_equal(decoded["m"], decoded["m"].T)


@pytest.mark.parametrize("way", WAYS)
def test_a_mixtures_means_and_weights_arrive_exactly_too(way):
    def mixture(seed):
        parts = {"means": normal(seed, (3, 48)), "weights": np.square(normal(seed, 3))}
        return parts | {"covariances": SEMIDEFINITE["stack"](seed), "w": normal(seed, (64, 128))}

    model, (codec, policy) = mixture(2), WAYS[way]
    decoded, _ = round_trip(model, mixture(1), codec, policy)
    for name in ("means", "weights"):
        np.testing.assert_array_equal(decoded[name], model[name])
    assert codec.lossless or not np.array_equal(decoded["w"], model["w"])
