"""The planner's rules, replayed on records, for models of the sizes that users have."""

from dataclasses import replace

import numpy as np
import pytest

from m22_flwr import Adaptive, M22Plus, SettingsError
from m22_flwr.adaptive import QUALITIES
from m22_flwr.bitstream.layout import placeholder
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.planner.downlink import Option, finer_bits, plan_downlink
from m22_flwr.planner.record import Record
from m22_flwr.planner.uplink import Aggregation, Situation, plan_uplink
from m22_flwr.references.coding import Split


def layout(**shapes):
    return {name: placeholder(shape, np.dtype("f4")) for name, shape in shapes.items()}


SMALL = layout(weight=(560, 1000))
LARGE = layout(body=(11_000, 1000), head=(10, 1000), bias=(10,))
MEAN = Situation(aggregation=Aggregation.MEAN, nodes=8, round=5)
FOLDING = replace(MEAN, may_fold=True)
STEADY = Record(rounds=5, reply_noise=2.0, fold=1, noise=2.0)
ADAPTIVE = Adaptive()


def noise(record, situation=MEAN, settings=ADAPTIVE):
    return plan_uplink(settings, SMALL, situation, record).reply_noise


def test_the_aggregate_gets_noise_in_proportion_to_trainings_own():
    # 560,000 values bear twice training's noise.
    assert noise(STEADY) == pytest.approx(2, rel=0.02)
    assert noise(replace(STEADY, training_noise=0.5)) == pytest.approx(1, rel=0.02)
    assert noise(replace(STEADY, training_noise=50)) == pytest.approx(2, rel=0.02)


def test_the_rate_rises_at_once_and_falls_slowly():
    assert noise(replace(STEADY, noise=200.0)) == pytest.approx(0.02, rel=0.03)
    assert noise(replace(STEADY, noise_gain=1e6)) == pytest.approx(2e-6, rel=0.1)
    calm = replace(STEADY, reply_noise=0.02, noise=0.02)
    assert noise(calm) == pytest.approx(0.03, rel=0.03)


def test_noise_that_training_has_to_undo_is_cut():
    assert noise(replace(STEADY, pushback=0.5)) == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize("kind", [Aggregation.UNKNOWN, Aggregation.SENSITIVE])
def test_only_a_known_sum_or_the_users_word_gets_coarse_replies(kind):
    situation = replace(MEAN, aggregation=kind)
    assert noise(STEADY, situation) == pytest.approx(0.04, rel=0.02)
    assert noise(STEADY, situation, Adaptive(weighted_sum=True)) == noise(STEADY)


def test_under_privacy_no_record_and_no_promise_changes_the_plan():
    private = replace(FOLDING, aggregation=Aggregation.PRIVATE)
    first = plan_uplink(ADAPTIVE, LARGE, private, Record())
    telling = replace(STEADY, noise_gain=100, moving=1000)
    assert plan_uplink(Adaptive(weighted_sum=True), LARGE, private, telling) == first
    assert (first.reply_noise, first.policy.subspace) == (None, None)


@pytest.mark.parametrize(("pace", "fold"), [(1.2, 8), (0.3, 4), (4, 4)])
def test_a_subspace_is_widened_when_the_model_stalls_or_overshoots_in_it(pace, fold):
    plan = plan_uplink(ADAPTIVE, LARGE, FOLDING, Record(rounds=3, fold=8, pace=pace))
    assert plan.policy.subspace.folds == {"body": fold}


def test_a_subspace_that_is_too_wide_to_pay_is_given_up():
    plan = plan_uplink(ADAPTIVE, LARGE, FOLDING, Record(rounds=3, fold=4, pace=0.3))
    assert plan.policy.subspace is None


def test_a_subspace_is_held_unless_nearly_all_nodes_hear_each_round():
    def keys(hearing):
        situations = (replace(FOLDING, round=number, hearing=hearing) for number in (1, 2, 3))
        return {plan_uplink(ADAPTIVE, LARGE, s, Record()).policy.subspace.key for s in situations}

    assert (len(keys(0.1)), len(keys(1.0))) == (1, 3)


def test_a_model_of_small_tensors_is_not_folded():
    model = layout(**{f"w{index}": (20, 1000) for index in range(500)})
    assert plan_uplink(ADAPTIVE, model, FOLDING, Record()).policy.subspace is None


@pytest.mark.parametrize("situation", [MEAN, FOLDING], ids=["unfolded", "folded"])
def test_a_cap_that_is_not_reached_changes_nothing_but_the_cap(situation):
    free = plan_uplink(ADAPTIVE, LARGE, situation, Record())
    capped = plan_uplink(Adaptive(max_rate=8), LARGE, situation, Record())
    assert capped == replace(free, policy=replace(free.policy, max_rate=8))
    assert free.policy.rates.of("head") == 4


def test_a_low_cap_is_met_by_a_narrower_subspace():
    plan = plan_uplink(Adaptive(max_rate=0.05), LARGE, FOLDING, Record())
    assert plan.fold == 32
    assert plan.codec.rate <= 0.05


@pytest.mark.parametrize("setting", [{"max_rate": cap} for cap in (0, -1, "low", 65, True)])
def test_a_cap_out_of_range_is_refused(setting):
    with pytest.raises(SettingsError, match="max_rate must be"):
        Adaptive(**setting)


def test_the_promise_of_a_sum_is_true_or_false():
    with pytest.raises(SettingsError, match="weighted_sum must be true or false"):
        Adaptive(weighted_sum="no")


def downlink(*options, setting=ADAPTIVE, **situation):
    options = [*options, Option(kind="nothing", ways=Split(whole=SMALL))]
    found = replace(MEAN, **{"hearing": 0.1} | situation)
    return plan_downlink(setting, TensorRates(), SMALL, options, found, Record())


def change(kind, age):
    return Option(kind=kind, ways=Split(changed=SMALL), age=age)


def test_the_cheapest_reference_is_chosen():
    folded = Option(kind="base", ways=Split(folded=SMALL, short_values=70_000), age=30)
    assert downlink().option.kind == "nothing"
    assert downlink(change("copy", 3), change("base", 30)).option.kind == "copy"
    assert downlink(change("copy", 3), folded).option.kind == "base"


def test_an_older_reference_gets_more_bits_unless_nodes_average_its_error():
    rates = [downlink(change("copy", 16), nodes=nodes).codecs.changed.rate for nodes in (1, 16)]
    assert rates == [2, 1]


def test_only_nodes_that_average_their_errors_get_changes_that_keep_pace():
    situations = {}, {"nodes": 1}, {"hearing": 1.0}
    plans = (downlink(change("copy", 1), **each) for each in situations)
    assert [plan.codecs.policy.keeps_pace for plan in plans] == [True, False, False]


@pytest.mark.parametrize(
    ("length", "care"),
    [
        ({"last_round": 24}, 1),
        ({"last_round": 36}, 1.225),
        ({"round": 36}, 1.225),
        ({"round": 999}, 1.5),
    ],
)
def test_a_long_run_gets_less_noise_in_both_directions(length, care):
    assert noise(STEADY, replace(MEAN, **length)) == pytest.approx(2 / care, rel=0.02)
    rate = downlink(change("copy", 1), **length).codecs.changed.rate
    assert 4 ** (rate - 1) == pytest.approx(care, rel=0.02)


def test_a_long_run_folds_less_and_its_steps_go_down_coarser():
    stepping = replace(FOLDING, reads_steps=True)
    plans = (
        plan_uplink(ADAPTIVE, LARGE, replace(stepping, last_round=last), Record(remainder=0.7))
        for last in (24, 36, 999)
    )
    assert [plan.fold for plan in plans] == [12, 8, 8]
    rates = [downlink(last_round=last).codecs.stepped.rate for last in (24, 36)]
    assert rates == pytest.approx([2.3, 2.3 / 1.5])
    assert downlink(last_round=36, hearing=1.0).codecs.stepped.rate == 2.3


def test_only_a_large_model_is_folded_where_its_budget_falls_one_short():
    def fold(values, quality):
        model = layout(body=(values // 1000, 1000))
        return plan_uplink(Adaptive(quality=quality), model, FOLDING, Record()).fold

    assert [fold(10_000_000, "high"), fold(8_000_000, "high"), fold(1_000_000, "normal")] == [
        4,
        1,
        1,
    ]


def test_a_named_rate_is_for_each_round_that_was_missed():
    named = M22Plus(rate=0.5)
    assert downlink(change("copy", 3), setting=named).codecs.changed.rate == 1.5
    assert downlink(change("copy", 9), setting=named).option.kind == "nothing"


def test_nodes_keep_a_copy_only_where_they_return():
    assert not downlink().keep
    assert downlink(returning=0.2).keep
    assert (downlink(last_round=15).keep, downlink(last_round=50).keep) == (False, True)
    assert not downlink(last_round=50, round=11).keep  # By now some should have come back.
    assert (downlink(hearing=1.0).keep, downlink(hearing=1.0).draws) == (True, 1)
    assert downlink().draws == 8


@pytest.mark.parametrize(("quality", "allowed"), [("high", 0.5), ("normal", 2), ("low", 3)])
def test_a_quality_is_a_factor_on_the_noise(quality, allowed):
    # "low" would allow 9, and gets there by half as much again in each round.
    assert noise(STEADY, settings=Adaptive(quality=quality)) == pytest.approx(allowed, rel=0.02)


def test_a_quality_sets_the_fold():
    plans = (plan_uplink(Adaptive(quality=q), LARGE, FOLDING, Record()) for q in QUALITIES)
    assert [plan.fold for plan in plans] == [1, 4, 8, 32]


@pytest.mark.parametrize(("concentration", "allowed"), [(1.0, 0.1), (2.0, 1.1), (140, 2)])
def test_a_white_update_bears_little_noise(concentration, allowed):
    assert noise(replace(STEADY, concentration=concentration)) == pytest.approx(allowed, rel=0.02)


def test_folding_is_tried_again_and_each_failure_doubles_the_wait():
    def fold(waited, widenings):
        record = Record(rounds=20, fold=1, rounds_at_fold=waited, widenings=widenings)
        return plan_uplink(ADAPTIVE, LARGE, FOLDING, record).fold

    assert [fold(5, 1), fold(6, 1), fold(6, 2), fold(12, 2)] == [1, 4, 1, 4]


@pytest.mark.parametrize(
    ("undoing", "bits"), [((0.8, 0.9), 3), ((-1, 4), 3), ((0.1, 0.15), 1), ((0, 0.04), 0.75)]
)
def test_the_downlink_gets_finer_where_undoing_is_seen_or_could_hide(undoing, bits):
    assert finer_bits(ADAPTIVE, Record(undoing=undoing, finer_bits=1)) == pytest.approx(bits)


@pytest.mark.parametrize("setting", [{"quality": "best"}, {"quality": "exact", "max_rate": 1}])
def test_a_quality_that_cannot_be_had_is_refused(setting):
    with pytest.raises(SettingsError, match="quality"):
        Adaptive(**setting)
