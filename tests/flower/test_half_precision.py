"""Models in 16 bits, on the wire or only inside the app."""

import ml_dtypes
import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

from m22_flwr import Adaptive, M22Plus, Unbiased
from tests.flower.drivers import OWN, STRATEGIES, StartDriver
from tests.flower.federation import typed
from tests.flower.fleet import PRETRAINED, Fleet, Member, tune

BOTH = {"codec": Adaptive(), "downlink": Adaptive()}
HALVES = [ml_dtypes.bfloat16, np.float16]
BACKBONE = {"frozen": np.random.default_rng(1).normal(0, 0.1, (512, 512)).astype("f4")}


def cast(model, *dtypes):
    model = {name: typed(tensor) for name, tensor in model.items()}
    for dtype in dtypes:
        model = {name: tensor.astype(dtype) for name, tensor in model.items()}
    return model


def in_dtype(dtype, replied=None):
    """Training as `tune`, of a model that the app holds in `dtype`."""
    return lambda model, *job: cast(tune(cast(model, dtype, "f4"), *job), dtype, replied or dtype)


@pytest.mark.parametrize("dtype", HALVES)
@pytest.mark.parametrize("replied", ["f4", None])
@pytest.mark.parametrize("options", [BOTH, {"codec": M22Plus(rate=2), "downlink": M22Plus(rate=2)}])
def test_a_cast_on_loading_is_not_training(dtype, replied, options, clock):
    start = cast(PRETRAINED, dtype, "f4")
    fleet = Fleet([Member(train=in_dtype(dtype, replied)) for _ in range(2)], clock)
    server = StartDriver(fleet, start, **options).run(4)
    np.testing.assert_array_equal(server.model["frozen"].astype("f4"), start["frozen"])
    assert not np.array_equal(server.model["weight"], start["weight"])


def test_the_rows_that_a_cast_alone_has_changed_stay_as_they_were(clock):
    def train(model, node, job):
        model = cast(model, ml_dtypes.bfloat16, "f4")
        model["frozen"][:8] += 0.1
        return cast(model, ml_dtypes.bfloat16, "f4")

    server = StartDriver(Fleet([Member(train=train)], clock), **BOTH).run(3)
    np.testing.assert_allclose(server.model["frozen"][8:], PRETRAINED["frozen"][8:], rtol=1e-6)
    assert np.mean(server.model["frozen"][:8] - PRETRAINED["frozen"][:8]) == pytest.approx(
        0.3, abs=0.03
    )


@pytest.mark.parametrize("dtype", HALVES)
@pytest.mark.parametrize("kind", [FedAvg, OWN["start"]])
def test_a_frozen_backbone_in_16_bits_never_goes_to_nodes_that_hold_it(dtype, kind, clock):
    start = cast(PRETRAINED | BACKBONE, dtype)
    members = [Member(base=lambda _: start, train=in_dtype(dtype), examples=n) for n in (3, 4, 6)]
    server = StartDriver(Fleet(members, clock), start, kind=kind, **BOTH).run(4)
    assert [entry.status for entry in server.ledger] == ["ok"] * 12
    assert 8 * server.ledger.downlink_bytes < start["frozen"].size  # For all 12 messages.
    server.evaluate()
    held, base = (cast(model, "f4")["frozen"] for model in (server.fleet.calls[-1].model, start))
    np.testing.assert_array_equal(held, base)


@pytest.mark.parametrize("driver", STRATEGIES)
@pytest.mark.parametrize("dtype", HALVES)
@pytest.mark.parametrize("spread", [0, 0.2], ids=["exact", "coded"])
def test_the_mean_keeps_the_dtype_and_small_steps_add_up(driver, dtype, spread, clock):
    """One node in eight moves each value by its last place. Rounding to nearest would lose that."""
    start = {
        "weight": (1.5 + spread * np.random.default_rng(0).uniform(-2, 2, (128, 128))).astype(dtype)
    }
    last_place = float(ml_dtypes.finfo(dtype).eps)

    def train(model, node, job):
        noise = np.random.default_rng(job).integers(-2, 3, (128, 128)) * (-1) ** node
        step = last_place * (noise + (node == 1))
        return {"weight": (cast(model, "f4")["weight"] + step).astype(dtype)}

    fleet = Fleet([Member(train=train) for _ in range(8)], clock)
    server = STRATEGIES[driver](fleet, start, codec=Unbiased(rate=2)).run(1)
    mean = typed(server.model["weight"])
    assert mean.dtype == dtype
    assert np.mean(mean.astype("f8") - start["weight"].astype("f8")) == pytest.approx(
        last_place / 8, rel=0.15
    )
