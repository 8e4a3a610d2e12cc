"""The peers compress as their papers say, and are charged for no more."""

import math

import pytest
import torch

from benchmarks.tasks.federation import results_of
from benchmarks.tasks.methods import PEERS
from benchmarks.tasks.peers.federation import KINDS
from benchmarks.tasks.runs import Run

SHAPE = 128, 192
VALUES = math.prod(SHAPE)


def drawn(seed=0):
    return torch.randn(SHAPE, generator=torch.Generator().manual_seed(seed))


def after(name, setting, updates):
    peer = KINDS[name]({"w": torch.zeros(SHAPE)}, setting)
    for update in updates:
        peer.send(0)
        peer.aggregate({0: {"w": update.clone()}})
    return peer


def error(found, wanted):
    return float((found - wanted).square().sum() / wanted.square().sum())


@pytest.mark.parametrize(
    ("name", "setting", "bits", "noise"),
    [
        ("blockwise", 8, 8 + 16 / 4096, 7.5e-5),
        ("blockwise", 4, 4.25, 0.0085),
        # The largest tenth of Gaussian values has 44% of their energy, and 1 bit keeps 97% of that.
        ("resfed", 0.1, 0.469 + 0.1, 0.575),
        ("sparseloco", 64, 0.115 + 2 / 64, 0.882),
    ],
)
def test_the_bits_and_the_error_on_gaussian_values(name, setting, bits, noise):
    peer = after(name, setting, [drawn()])
    assert peer.bits_up / VALUES == pytest.approx(bits, rel=0.02)
    assert error(peer.model["w"], drawn()) == pytest.approx(
        noise, rel=0.15 if noise < 0.1 else 0.02
    )


def test_sparseloco_keeps_so_many_of_each_block():
    blocks = after("sparseloco", 16, [drawn()]).model["w"].view(2, 64, 3, 64)
    assert blocks.count_nonzero((1, 3)).unique().tolist() == [16]


def test_powersgd_makes_up_for_what_a_round_has_dropped():
    update = drawn()[:, :8] @ drawn(1)[:8]
    first, later = (after("powersgd", 4, [update] + n * [0 * update]) for n in (0, 3))
    assert error(first.model["w"], update) > 0.3 > 1e-4 > error(later.model["w"], update)
    assert first.bits_up == 16 * 4 * sum(SHAPE)


def test_the_linear_prediction_helps_an_update_that_repeats():
    errors = [
        error(after(n, 0.1, 8 * [drawn()]).model["w"], 8 * drawn()) for n in KINDS if "res" in n
    ]
    assert errors[1] < errors[0] / 4


def test_a_node_pays_for_the_steps_that_it_has_missed_but_not_for_its_own():
    peer = after("sparseloco", 64, [drawn(), drawn(1)])
    assert peer.bits_down == 0
    peer.send(1)
    assert peer.bits_down == peer.bits_up


@pytest.mark.usefixtures("tiny_tasks")
def test_a_peer_has_the_nodes_and_the_batches_of_the_plain_run(data_dir):
    methods = "plain", "blockwise:8"
    plain, peer = (results_of(Run("scholars", method, 1), data_dir)[-1] for method in methods)
    assert peer.loss == pytest.approx(plain.loss, rel=1e-3)
    assert KINDS.keys() == PEERS.keys()
