"""Wrapping never breaks a federation that worked: replies that are no small step of SGD."""

import ml_dtypes
import numpy as np
import pytest
from flwr.app import Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from m22_flwr import Adaptive, M22Plus, SettingsError, Unbiased, Uncompressed, m22_mod
from tests.flower.federation import (
    APIS,
    LOW_RATE,
    Federation,
    Node,
    Watched,
    assert_same,
    distance,
    from_record,
    mean,
    recording,
    statuses,
    to_record,
)
from tests.flower.kinds import KINDS, SHAPE, is_exact, is_near, normal, step

RNG = np.random.default_rng(0)
MODEL = {name: normal(RNG) for name in ("a", "b", "c", "d")}
CODEC = M22Plus(rate=2)


def stepped(model, *_):
    return {
        name: tensor + step(np.random.default_rng(ord(name[0]))) for name, tensor in model.items()
    }


def exchange(api, model, train, rounds=1, step=lambda _: None, names=(), **options):
    """What the node received and returned last, what the strategy got of it, and its entry."""
    watched, seen = Watched(train), []
    federation = Federation(api, [Node(watched)])
    federation.reply_names = list(names)
    strategy = federation.wrap(recording(federation, seen, step), **{"codec": CODEC} | options)
    federation.train(strategy, rounds, model)
    assert [entry.status for entry in strategy.ledger] == ["ok"] * rounds, strategy.ledger[-1]
    return watched.starts[-1], watched.ends[-1], seen[-1], strategy.ledger[-1]


def check_kinds(api, kinds, seed, downlink):
    rng = np.random.default_rng(seed)
    model = {name: KINDS[name].sent(rng) for name in kinds} | {
        "other": MODEL["a"],
        "more": MODEL["b"],
    }

    def train(received, *_):
        return {n: KINDS.get(n, KINDS["weights"]).reply(t, rng) for n, t in received.items()}

    # Two rounds, so that the second goes down as a change. A step is no model to go on from.
    keep = lambda replies: replies[0] | {n: model[n] for n in {"step"} & {*model}}  # noqa: E731
    received, returned, arrived, entry = exchange(
        api, model, train, 2, keep, downlink=downlink, memory=0
    )
    for name in kinds:
        got = arrived[name]
        if downlink and name in ("weights", "tiny numbers", "second moment"):
            assert is_near(got, returned[name], received[name], share=1.5), name  # And the lag.
        else:
            assert KINDS[name].check(got, returned[name], received[name]), name
    values = sum(t.size for t in returned.values() if t.dtype.kind == "f")
    on_top = entry.exact_bytes if {"int8", "booleans", "complex"} & {*kinds} else 0
    assert entry.payload_bytes - on_top <= CODEC.budget(values)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_tensor_arrives_as_it_must(two_apis, downlink, kind):
    check_kinds(two_apis, [kind], 0, downlink)


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(APIS),
    st.lists(st.sampled_from(list(KINDS)), min_size=2, max_size=8, unique=True),
    st.integers(0, 99),
    st.sampled_from([None, CODEC]),
)
def test_any_mix_of_kinds_arrives_as_it_must_and_keeps_the_budget(way, kinds, seed, down):
    check_kinds(way, kinds, seed, down)


@pytest.mark.parametrize("placement", ["update", "model"])
def test_memory_follows_a_reply_that_is_a_step(two_apis, downlink, placement):
    steps, total = {name: normal(RNG, 0.01) for name in MODEL}, []
    options = {"codec": M22Plus(rate=1), "memory": 1, "memory_placement": placement}
    received, *_ = exchange(
        two_apis, MODEL, lambda *_: steps, 8, total.extend, downlink=downlink, **options
    )
    assert distance(total[0], steps) > 0.2
    assert distance(mean(total), steps) < 0.02
    assert distance(received, MODEL) < 1e-4


def test_control_variates_beside_the_weights_are_compressed(two_apis, downlink):
    def train(model, *_):
        return stepped(model) | {f"control.{name}": step(RNG) for name in model}

    names = list(train(MODEL))
    _, returned, arrived, entry = exchange(two_apis, MODEL, train, names=names, downlink=downlink)
    assert all(is_near(arrived[name], returned[name], MODEL.get(name, 0)) for name in names)
    assert entry.payload_bytes <= CODEC.budget(8 * 48 * 48)


@pytest.mark.parametrize("names", ["ab", "cd"], ids=["first", "last"])
def test_a_reply_with_some_of_the_tensors_is_matched_with_those(two_apis, downlink, names):
    """In a nameless list that is also how one of several models comes back."""
    train = lambda model, *_: stepped({name: model[name] for name in names})  # noqa: E731
    _, _, arrived, entry = exchange(two_apis, MODEL, train, names=names, downlink=downlink)
    assert list(arrived) == list(names)
    assert all(is_near(arrived[n], stepped(MODEL)[n], MODEL[n], 0.1) for n in names)
    assert entry.payload_bytes <= CODEC.budget(2 * 48 * 48)


@pytest.mark.parametrize(
    "keys",
    [{"second": "second"}, {"arrays": "second"}, {"first": "first", "second": "second"}],
    ids=str,
)
def test_a_reply_is_matched_with_the_record_that_it_answers(downlink, keys):
    models, seen = {"first": MODEL, "second": {n: t[::-1] for n, t in MODEL.items()}}, []

    class Clusters(FedAvg):
        def configure_train(self, server_round, arrays, config, grid):
            return [Message(RecordDict({k: to_record(m) for k, m in models.items()}), 1, "train")]

        def aggregate_train(self, server_round, replies):
            seen.extend(reply.content for reply in replies)
            return None, None

    app = ClientApp(mods=[m22_mod])

    @app.train()
    def train(message, context):
        records = {
            key: to_record(stepped(from_record(message.content[of]))) for key, of in keys.items()
        }
        return Message(RecordDict(records | {"m": MetricRecord({"n": 1})}), reply_to=message)

    federation = Federation("message", [Node()])
    federation.client_app = lambda node: app
    strategy = federation.wrap(federation.fedavg(Clusters), codec=CODEC, downlink=downlink)
    federation.train(strategy)
    assert list(seen[0]) == [*keys, "m"]
    for key, of in keys.items():
        arrived = from_record(seen[0][key])
        assert all(is_near(arrived[n], stepped(models[of])[n], models[of][n], 0.1) for n in MODEL)
    assert strategy.ledger[0].payload_bytes <= CODEC.budget(len(keys) * 4 * 48 * 48)


def test_a_first_moment_stays_under_the_root_of_its_second(two_apis, downlink):
    sizes = np.exp(normal(RNG, 3) - 9)
    state = {"first": sizes * np.sign(normal(RNG)), "second": sizes**2}
    zeros = {name: np.zeros(SHAPE, "f4") for name in state}
    train = lambda model, *_: stepped(model) | state  # noqa: E731
    _, _, arrived, _ = exchange(
        two_apis, MODEL | zeros, train, codec=M22Plus(rate=0.5), downlink=downlink
    )
    assert np.abs(arrived["first"] / np.sqrt(arrived["second"])).max() < 1.5


def test_tied_tensors_stay_tied_and_are_sent_once(two_apis, downlink):
    def tied(model, *_):
        trained = stepped({"a": model["a"]})["a"]
        return {"a": trained, "b": trained, "c": trained.T}

    received, _, arrived, entry = exchange(
        two_apis, tied(MODEL), tied, 2, mean, codec=Uncompressed(), downlink=downlink
    )
    for model in (received, arrived):
        assert is_exact(model["a"], model["b"])
        assert is_exact(model["a"].T, model["c"])
    assert entry.payload_bytes < 1.01 * MODEL["a"].nbytes


def test_zeros_that_the_nodes_prune_by_magnitude_survive_at_a_low_rate(two_apis):
    train = lambda m, *_: {n: t * (np.abs(m[n]) > 0.1) for n, t in stepped(m).items()}  # noqa: E731
    _, returned, arrived, _ = exchange(two_apis, MODEL, train, codec=M22Plus(rate=0.3))
    assert all(np.array_equal(arrived[name] == 0, returned[name] == 0) for name in MODEL)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e35])
def test_a_node_that_diverges_beside_an_observer_is_still_left_out(two_apis, downlink, bad):
    def train(model, *_):
        return model | {"a": np.where(np.eye(48, dtype=bool), np.float32(bad), model["a"])}

    federation = Federation(two_apis, [Node(lambda model, *_: model), Node(train)])
    strategy = federation.wrap(codec=LOW_RATE, downlink=downlink)
    model = MODEL | {"observer": np.array(np.inf, "f4")}
    assert_same(federation.train(strategy, model=model), model)
    assert statuses(strategy) == {1: "ok", 2: "failed"}


def test_a_devices_own_limit_wins_over_exact_tensors(two_apis, downlink):
    def train(model, node, config):
        return stepped({n: model[n] for n in MODEL}) | {"codes": RNG.integers(0, 256, 2000, "u1")}

    nodes = [Node(train, config={"m22-rate": rate}) for rate in (1, 2.5)]
    federation = Federation(two_apis, nodes)
    strategy = federation.wrap(recording(federation, []), codec=CODEC, downlink=downlink)
    federation.train(strategy, model=MODEL | {"codes": np.zeros(2000, "u1")})
    limited, squeezed = sorted(strategy.ledger, key=lambda entry: entry.node)
    assert (limited.status, squeezed.status) == ("failed", "ok")
    assert ("'codes'" if two_apis == "message" else "'4'") in limited.detail
    assert 2000 < squeezed.exact_bytes < squeezed.payload_bytes <= 2.5 * 4 * 48 * 48 / 8


def test_a_tiny_model_that_cannot_meet_its_budget_travels_exactly(two_apis, downlink, log):
    tiny = {"w": RNG.normal(size=(3, 4)), "b": np.zeros(3)}

    def train(model, *_):
        return {name: tensor + np.arange(len(tensor.T)) / 7 for name, tensor in model.items()}

    _, _, arrived, _ = exchange(two_apis, tiny, train, 2, mean, codec=LOW_RATE, downlink=downlink)
    assert_same(arrived, train(train(tiny)))
    assert sum("travels exactly" in line for line in log) == 1 + bool(downlink)


def test_values_that_each_round_estimates_anew_have_no_memory_and_raise_a_warning(
    two_apis, downlink, harms
):
    estimate = {name: tensor + normal(RNG) for name, tensor in MODEL.items()}
    federation = Federation(two_apis, [Node(lambda *_: estimate)])
    strategy = federation.wrap(codec=M22Plus(rate=0.5), downlink=downlink)
    federation.train(strategy, rounds=2, model=MODEL)
    assert not federation.contexts[1].state["m22.memory"]
    assert max(entry.payload_bytes for entry in strategy.ledger) <= 0.5 * 4 * 48 * 48 / 8
    # The `Strategy` API does not say that more rounds follow, so there the first one warns.
    cause = "estimates it anew" if two_apis == "message" else "of the model"
    assert f"{cause}. Give the strategy tensor_rates=" in harms[0]


@pytest.mark.parametrize("codec", [M22Plus(rate=0.3), Unbiased(rate=0.3)], ids=repr)
def test_a_fit_in_one_round_warns_once_with_the_tensors_name(two_apis, downlink, codec, harms):
    fit = {"coefficients": RNG.normal(size=(64, 80))}
    *_, entry = exchange(
        two_apis,
        {"coefficients": np.zeros((64, 80))},
        lambda *_: fit,
        codec=codec,
        downlink=downlink,
    )
    (warning,) = harms
    assert ("'coefficients'" if two_apis == "message" else "'0'") in warning
    assert entry.error == pytest.approx(0.75 if codec.name == "m22plus" else 4.8, rel=0.2)


def test_ordinary_training_raises_no_warning_and_reports_its_error(two_apis, downlink, harms):
    def train(model, *_):
        return {name: tensor + normal(RNG, 0.01) for name, tensor in model.items()}

    received, returned, arrived, entry = exchange(
        two_apis, MODEL, train, 4, mean, memory=0, downlink=downlink
    )
    assert not harms
    if downlink is None:
        steps = [{n: model[n] - received[n] for n in MODEL} for model in (arrived, returned)]
        assert entry.error == pytest.approx(distance(*steps), rel=0.05)


def test_named_tensors_travel_exactly_or_at_their_own_rate(two_apis, downlink):
    train = lambda model, *_: {name: tensor + normal(RNG, 0.01) for name, tensor in model.items()}  # noqa: E731
    rates = {"a": "Exact", "[b]": 8} if two_apis == "message" else {0: "exact", "1": 8.0}
    received, returned, arrived, entry = exchange(
        two_apis, MODEL, train, codec=M22Plus(rate=0.5), tensor_rates=rates, downlink=downlink
    )
    assert is_exact(received["a"], MODEL["a"])
    assert is_exact(arrived["a"], returned["a"])
    errors = [distance({n: arrived[n] - MODEL[n]}, {n: returned[n] - received[n]}) for n in "bc"]
    assert errors[0] < 1e-4 < 0.4 < errors[1]
    assert entry.payload_bytes - entry.exact_bytes <= 0.5 * 2 * 48 * 48 / 8


def test_a_name_that_matches_no_tensor_is_warned_of_once(warnings):
    exchange(
        "message",
        {"head.weight": np.tile(MODEL["a"], 2)},
        lambda model, *_: model,
        2,
        tensor_rates={"head.wieght": 4},
    )
    (warning,) = warnings
    assert "Did you mean 'head.weight'?" in warning


@pytest.mark.parametrize("rates", [["a"], {"a": 0}, {"a": "all"}, {"a": True}])
def test_bad_tensor_rates_are_refused(rates):
    with pytest.raises(SettingsError, match="tensor_rates"):
        Federation("message", []).wrap(tensor_rates=rates)


@pytest.mark.parametrize("dtype", [np.float16, np.float64, ml_dtypes.bfloat16])
@pytest.mark.parametrize("codec", [Adaptive(), Uncompressed()], ids=repr)
def test_any_float_goes_both_ways(two_apis, codec, dtype):
    model = {name: tensor.astype(dtype) for name, tensor in MODEL.items()}
    model["a"][:9] = 0

    def train(received, *_):
        received = {n: t.view(dtype) for n, t in received.items()}
        return {n: (t * (received[n] != 0)).astype(dtype) for n, t in stepped(received).items()}

    keep = lambda replies: {name: tensor.astype(dtype) for name, tensor in replies[0].items()}  # noqa: E731
    *_, arrived, _ = exchange(two_apis, model, train, 2, keep, codec=codec, downlink=Adaptive())
    expected = {name: tensor.astype("f4") for name, tensor in train(train(model)).items()}
    assert distance(arrived, expected) < 1e-3
    assert not arrived["a"][:9].any()
