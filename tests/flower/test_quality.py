"""The quality, and training that noise would harm: each against the plain run."""

from types import SimpleNamespace

import numpy as np
import pytest

from m22_flwr import Adaptive, SettingsError, Unbiased
from m22_flwr.flower.run_config import quality_override
from tests.flower.drivers import DRIVERS
from tests.flower.federation import Federation, Node, assert_same, directed, distance, recording
from tests.flower.fleet import PRETRAINED, Fleet, Member

RNG = np.random.default_rng(0)
SHAPE = (300, 500)
START = {"weight": directed(RNG, SHAPE)}
SIGNAL = directed(RNG, SHAPE)


def both(**settings):
    return {"codec": Adaptive(**settings), "downlink": Adaptive(**settings)}


def trained(train, rounds, nodes=2, share=1.0, **options):
    federation = Federation("message", [Node(train)] * nodes)
    inner = federation.fedavg(fraction_train=share)
    return federation.train(federation.wrap(inner, **options) if options else inner, rounds, START)


def rng_of(node, config):
    return np.random.default_rng([node, config["server-round"]])


def gaussian_mechanism(rng):
    return 0.03 * SIGNAL + rng.standard_normal(SHAPE, "f4")


def randomised_response(rng):
    return np.where(rng.uniform(-1, 1, SHAPE) < 0.03 * SIGNAL, 1, -1).astype("f4")


def zeroth_order(rng):
    probes = rng.standard_normal((4, *SHAPE), "f4")
    return np.tensordot(np.tensordot(probes, SIGNAL), probes, 1) / 2 / np.linalg.norm(SIGNAL)


@pytest.mark.parametrize("step", [gaussian_mechanism, randomised_response, zeroth_order])
def test_training_that_is_limited_by_its_own_noise_gets_little_more(step):
    def train(model, node, config):
        return {"weight": model["weight"] + np.float32(0.01) * step(rng_of(node, config))}

    def moved(**options):
        return {"weight": trained(train, 8, **options)["weight"] - START["weight"]}

    plain = moved()
    assert distance(moved(codec=Adaptive()), plain) < 0.25
    assert distance(moved(codec=Unbiased(rate=0.8)), plain) > 0.7


GOAL = START["weight"] + 0.002 * SIGNAL
#: Training sees only these directions of each row.
SEEN = np.linalg.qr(RNG.standard_normal((500, 50)))[0].astype("f4")


def least_squares(weight):
    return weight - 0.5 * (weight - GOAL) @ SEEN @ SEEN.T


def proximal(weight):
    return weight - 0.3 * (weight - GOAL)


def closed_form(weight):
    return np.concatenate([GOAL[:60], weight[60:]])


@pytest.mark.parametrize("fit", [least_squares, proximal, closed_form])
def test_a_fine_fit_is_not_undone_by_the_error_of_the_first_models(fit):
    """What is left to learn is less than the rounding of a first model."""
    final = trained(lambda m, *_: {"weight": fit(m["weight"])}, 10, 20, 0.1, **both())["weight"]
    left, at_first = (np.linalg.norm(fit(each) - each) for each in (final, START["weight"]))
    assert left < 0.6 * at_first


@pytest.mark.parametrize(("step", "is_broken"), [(lambda x: 0.5 * x, False), (np.sign, True)])
def test_a_promised_sum_is_checked(step, is_broken, warnings):
    node = Node(lambda model, *_: {"weight": model["weight"] + 0.01 * SIGNAL})
    federation, model = Federation("message", [node] * 2), dict(START)

    def aggregate(replies):
        change = np.mean([each["weight"] for each in replies], axis=0) - model["weight"]
        model["weight"] = model["weight"] + np.float32(0.1) * step(change)
        return model

    strategy = recording(federation, [], aggregate)
    strategy = federation.wrap(strategy, codec=Adaptive(weighted_sum=True), downlink=Adaptive())
    federation.train(strategy, 2, START)
    assert any("weighted_sum=True does not hold" in line for line in warnings) == is_broken
    assert (strategy.ledger[-1].rate > 2.5) == is_broken


def run(driver, clock, declared=None, **options):
    fleet = Fleet([Member(base=lambda _: PRETRAINED) for _ in range(2)], clock)
    if declared:
        fleet.run = SimpleNamespace(run_id=1, override_config=declared)
    return DRIVERS[driver](fleet, **options).run(2)


@pytest.mark.parametrize("driver", ["grid", "start", "server", "workflow"])
@pytest.mark.parametrize("source", ["code", "function", "run config", "environment"])
def test_exact_is_bit_for_bit_and_skips_what_a_node_holds(driver, source, clock, monkeypatch):
    options, declared = both(max_rate=1), None
    if source == "code":
        options = both(quality="exact")
    elif source == "function":
        options = dict.fromkeys(options, lambda *_: Adaptive(quality="exact"))
    elif source == "run config":
        declared = {"M22_Quality": "EXACT"}
        monkeypatch.setenv("M22_QUALITY", "low")
    else:
        monkeypatch.setenv("M22_QUALITY", " Exact")
    server = run(driver, clock, declared, **options)
    for call in server.fleet.calls:
        assert_same(call.model, server.jobs[call.job])
    assert {entry.codec for entry in server.ledger} == {"uncompressed"}
    assert server.ledger[0].downlink_bytes < 1000


def test_an_unknown_quality_names_its_source(clock, monkeypatch):
    monkeypatch.setenv("M22_QUALITY", "best")
    with pytest.raises(SettingsError, match=r"M22_QUALITY.*exact"):
        run("start", clock, **both())


@pytest.mark.parametrize(
    ("quality", "override", "is_warned"),
    [("normal", "normal", True), ("exact", None, False), ("normal", "exact", False)],
)
def test_a_small_saving_is_warned_of_unless_exact_was_asked_for(
    quality, override, is_warned, clock, monkeypatch, warnings
):
    if override:
        monkeypatch.setenv("M22_QUALITY", override)
    DRIVERS["start"](Fleet([Member()], clock), codec=Adaptive(quality=quality)).run(4)
    assert any("saves little" in text for text in warnings) == is_warned


def test_a_quality_that_changes_nothing_is_warned_of(clock, monkeypatch, warnings):
    monkeypatch.setenv("M22_QUALITY", "high")
    run("start", clock, codec=Unbiased(rate=4))
    assert any("changes nothing" in line for line in warnings)


def test_a_quality_that_the_app_only_declares_counts_too(tmp_path, monkeypatch):
    monkeypatch.setenv("FLWR_HOME", str(tmp_path))
    run = SimpleNamespace(fab_id="m22/app", fab_version="1.0.0", fab_hash="ab", override_config={})
    (folder := tmp_path / "apps" / "m22.app.1.0.0.ab").mkdir(parents=True)
    (folder / "pyproject.toml").write_text(
        'project = {name = "app", version = "1.0.0"}\n'
        '[tool.flwr.app]\npublisher = "m22"\nconfig = {m22-quality = "low"}\n'
        'components = {serverapp = "a:app", clientapp = "b:app"}\n'
    )
    assert quality_override(SimpleNamespace(run=run)) == "low"
