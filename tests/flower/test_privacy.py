"""Compression must not lengthen an update beyond the norm that the noise is sized for."""

import numpy as np
import pytest
from flwr.client import mod as legacy_mods
from flwr.clientapp import mod as message_mods

from m22_flwr import M22, Adaptive, Unbiased
from tests.flower.federation import Federation, Node, assert_same, initial_model, statuses

OVERSHOOTING = M22(m=6, bits=1, keep=0.6)


def length(model):
    return np.sqrt(sum(np.sum(tensor.astype(float) ** 2) for tensor in model.values()))


def clipping_fleet(api):
    mods = message_mods if api == "message" else legacy_mods
    return Federation(api, [Node(mods=(mods.fixedclipping_mod,))])


@pytest.mark.parametrize("api", ["message", "legacy-mod"])
@pytest.mark.parametrize("side", ["Server", "Client"])
def test_an_update_stays_within_the_clipping_norm(api, side):
    federation = clipping_fleet(api) if side == "Client" else Federation(api, [Node()])
    wrapper = getattr(federation.strategies, f"DifferentialPrivacy{side}SideFixedClipping")
    strategy = federation.wrap(wrapper(federation.fedavg(), 0.0, 0.5, 1), codec=OVERSHOOTING)
    assert length(federation.train(strategy)) == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("codec", [OVERSHOOTING, Unbiased(), Adaptive()], ids=repr)
def test_a_norm_in_the_config_binds_whoever_put_it_there(codec, downlink):
    federation = clipping_fleet("legacy-mod")
    fedavg = federation.fedavg(on_fit_config_fn=lambda _: {"clipping_norm": 0.5})
    strategy = federation.wrap(fedavg, codec=codec, downlink=downlink)
    assert length(federation.train(strategy)) == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("api", ["message", "legacy-mod"])
def test_so_does_that_of_a_privacy_wrapper_outside_m22(api):
    federation = clipping_fleet(api)
    wrapper = federation.strategies.DifferentialPrivacyClientSideFixedClipping
    strategy = wrapper(federation.wrap(codec=OVERSHOOTING), 0.0, 0.5, 1)
    assert length(federation.train(strategy)) == pytest.approx(0.5, rel=1e-6)


def test_a_privacy_wrapper_skips_a_round_with_a_refused_reply(api):
    """Its noise is sized for all sampled nodes, so it must learn that one is missing."""
    nan = Node(lambda model, *_: {k: v * np.nan for k, v in model.items()}, m22=False)
    federation = Federation(api, [Node(), nan])
    wrapper = federation.strategies.DifferentialPrivacyServerSideFixedClipping
    strategy = federation.wrap(wrapper(federation.fedavg(), 0.1, 0.5, 2))
    assert_same(federation.train(strategy), initial_model())
    assert statuses(strategy) == {1: "ok", 2: "non-finite"}


def test_local_noise_is_added_before_compression():
    local = message_mods.LocalDpMod(clipping_norm=1.0, sensitivity=1.0, epsilon=1.0, delta=0.01)
    federation = Federation("message", [Node(mods=(local,))])
    strategy = federation.wrap(codec=M22(m=0, rate=2))
    assert length(federation.train(strategy)) > 100
    assert statuses(strategy) == {1: "ok"}
