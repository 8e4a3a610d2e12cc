"""A whole trained model, given the received one."""

import numpy as np
import pytest

from m22_flwr import M22, M22Plus, Uncompressed, decode
from m22_flwr.codecs.tensors.roles import running_statistics, split_vectors
from m22_flwr.reply.decoding import scaled
from m22_flwr.reply.policy import Policy
from m22_flwr.reply.stored.description import describe
from tests.codecs.models import CODECS, LOSSY, label, layout, small_update
from tests.reply.helpers import encoded, normal, replied

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def models():
    update = small_update()
    sent = {name: np.ones_like(tensor) for name, tensor in update.items()}
    sent["head.weight"] = small_update(1)["head.weight"]
    trained = {name: np.asarray(sent[name] + tensor) for name, tensor in update.items()}
    trained["norm.running_var"] = np.geomspace(3e-4, 3e-2, 16, dtype=np.float32)
    return trained, sent


@pytest.mark.parametrize("codec", CODECS, ids=label)
def test_a_variance_that_collapses_arrives_within_a_factor_of_two(codec):
    trained, sent = models()
    decoded = replied(codec, trained, sent)
    octaves = np.log2(decoded["norm.running_var"] / trained["norm.running_var"])
    assert np.abs(octaves).max() < 1


@pytest.mark.parametrize("codec", LOSSY, ids=label)
@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_no_positive_tensor_turns_negative_whatever_its_name_or_shape(codec, dtype):
    rng = np.random.default_rng(0)
    trained = {"m": rng.random((60, 60)) ** 8, "v": rng.random(60) ** 8}
    trained = {name: (tensor + 3e-4).astype(dtype) for name, tensor in trained.items()}
    sent = {name: np.ones_like(tensor) for name, tensor in trained.items()}
    assert all(tensor.min() >= 1.5e-4 for tensor in replied(codec, trained, sent).values())


@pytest.mark.parametrize("rate", [0.15, 0.17, 0.2, 0.3])
def test_on_the_tightest_budget_a_collapsing_variance_does_not_move_the_biases(rate):
    trained, sent = models()
    extra = {f"bias.{i}": np.full(4, 1e-3 * (-1) ** i, np.float32) for i in range(8)}
    decoded = replied(
        M22Plus(rate=rate), trained | extra, sent | {n: 0 * t for n, t in extra.items()}
    )
    assert all(np.abs(decoded[name]).max() < 0.01 for name in extra)
    assert decoded["norm.running_var"].mean() < 0.5


def test_uncompressed_is_bit_exact():
    trained, sent = models()
    decoded = replied(Uncompressed(), trained, sent)
    assert all(decoded[name].tobytes() == tensor.tobytes() for name, tensor in trained.items())


@pytest.mark.parametrize("codec", [M22Plus(rate=2), Uncompressed()], ids=label)
def test_the_client_keeps_its_dtypes_when_averaging_has_changed_them(codec):
    trained, sent = models()
    trained |= {"mask": np.array([True, False]), "big": np.array([2**63 - 1, -(2**63)])}
    sent |= {"mask": np.array([0.5, 1.0]), "big": np.array([-1e30, np.nan])}
    sent = {name: tensor.astype(np.float64) for name, tensor in sent.items()}
    decoded = replied(codec, trained, sent)
    assert layout(decoded) == layout(trained)
    for name in ("mask", "big", "norm.num_batches_tracked"):
        assert np.array_equal(decoded[name], trained[name])


@pytest.mark.parametrize("codec", [M22Plus(rate=2), M22(keep=1), Uncompressed()], ids=label)
def test_frozen_tensors_come_back_exactly_even_a_mask_of_infinities(codec):
    trained, sent = models()
    frozen = {"causal": np.triu(np.full((4, 4), -np.inf), 1), "conv.weight": sent["conv.weight"]}
    decoded = replied(codec, trained | frozen, sent | frozen)
    for name, tensor in frozen.items():
        assert np.array_equal(decoded[name], tensor)


def test_decode_gives_a_replys_update():
    trained, sent = models()
    update = decode(encoded(trained, sent, M22Plus(rate=16), Policy(is_reply=True)), like=sent)
    for name in sent:
        assert update[name] == pytest.approx(trained[name] - sent[name], abs=1e-5)


def test_a_reply_shows_its_tag():
    payload = encoded(*models(), M22(rate=1), Policy(is_reply=True), tag=2**32 - 1)
    assert describe(payload).tag == 2**32 - 1


@pytest.mark.parametrize("exponent", [-200, -126, -3, 0, 120, 130])
def test_scaling_is_exact(exponent):
    values = np.float32(2.0 ** (-exponent // 2)) * normal(0, (100,))
    assert np.array_equal(scaled(values, exponent), np.ldexp(values, exponent))


@pytest.mark.parametrize(
    ("shapes", "expected"),
    [
        ([(4, 3), 4, 4, 4, 4, 4, (), (2, 4), 2], {"4", "5"}),  # torch, with a bias before
        ([(3, 4), 4, 4, 4, 4, (4, 2), 2], {"3", "4"}),  # Keras
        ([(4, 4), 4, 4, 4, (4, 4)], set()),  # a bias and a layer norm
    ],
)
def test_running_statistics_are_found_without_names(shapes, expected):
    assert running_statistics({str(i): np.zeros(s) for i, s in enumerate(shapes)}) == expected


def test_running_statistics_are_found_by_name():
    names = ["a.running_var", "bn/moving_mean:0", "batch_stats/bn/var"]
    assert running_statistics(dict.fromkeys([*names, "var", "a.bias"], np.zeros(2))) == set(names)


def test_a_vector_longer_than_any_axis_is_a_weight():
    model = {"w": np.zeros((10, 64)), "b": np.zeros(10), "flat": np.zeros(5000)}
    assert [list(part) for part in split_vectors(model)] == [["w", "flat"], ["b"]]
