"""From the price of noise to a round's plan."""

from dataclasses import replace

import numpy as np
import pytest

from m22_flwr import Adaptive, SettingsError
from m22_flwr.bitstream.layout import placeholder
from m22_flwr.codecs.tensors.rules import TensorRates
from m22_flwr.planner import constants as c
from m22_flwr.planner import secure
from m22_flwr.planner.downlink import Spacings, awaits_nodes
from m22_flwr.planner.gauge import Reading
from m22_flwr.planner.price import Price
from m22_flwr.planner.probe import Undoing
from m22_flwr.planner.sketching import plan_sketch
from m22_flwr.planner.uplink import Situation, plan_noise
from m22_flwr.versions.history import History
from m22_flwr.versions.publication import Publication
from m22_flwr.versions.step import write_step
from tests.reply.helpers import normal


def allowing(noise, **fields):
    """The price at which the budget buys this noise: N = budget · 2C / P."""
    return Price(undoing=Undoing(c.BUDGET * 2 * 0.5 / noise, 0), agreement=0.5, **fields)


def layout(**shapes):
    return {name: placeholder(shape, np.dtype("f4")) for name, shape in shapes.items()}


LARGE = layout(body=(2000, 2000), head=(2, c.SMALL_TENSOR // 4), bias=(2000,))


@pytest.mark.parametrize("quality", c.QUALITY)
def test_the_noise_is_the_budget_over_the_price(quality):
    assert allowing(1.5).noise(quality) == pytest.approx(1.5 * c.QUALITY[quality])
    assert allowing(1e9).noise(quality) == pytest.approx(c.MOST_NOISE * c.QUALITY[quality])
    assert Price().noise(quality) is None


def test_an_amplified_error_and_a_doubtful_one_cost_as_an_undone_one_does():
    undoings = Undoing(0.01, 0), Undoing(-0.01, 0), Undoing(0, 0.01)
    assert len({Price(undoing=each).noise("normal") for each in undoings}) == 1


def test_nodes_that_pull_apart_count_as_agreeing_a_little():
    expected = 2 * c.BUDGET * c.LEAST_AGREEMENT
    assert Price(agreement=-3).allowance("normal") == pytest.approx(expected)


def test_a_clear_change_of_p_is_believed_at_once_however_precise_the_past_was():
    reading = Reading(undoing=Undoing(0.5, 0.05), agreement=1, gain=1, remainder=None)
    assert Price(undoing=Undoing(0.01, 0.001)).after(reading).undoing == (0.5, 0.05)


def test_older_rounds_fade():
    before = Price(undoing=Undoing(0, 0.1), agreement=0, agreement_weight=1)
    after = before.after(Reading(undoing=Undoing(0.2, 0.1), agreement=1, gain=1, remainder=None))
    assert after.undoing.share == pytest.approx(0.2 / (1 + c.MEMORY))
    assert after.agreement == pytest.approx(1 / (1 + c.MEMORY))


def agreement_after(rounds):
    price = Price()
    for agreement, size in rounds:
        sizes = {"w": size}
        price = price.after(
            Reading(undoing=None, agreement=agreement, gain=1, remainder=None, sizes=sizes)
        )
    return price.agreement


def test_the_tiny_steps_that_end_a_schedule_hardly_change_the_agreement():
    assert agreement_after([(0.3, 1), (0.3, 1), (-2, 0.1)]) == pytest.approx(0.3, abs=0.1)


def test_the_agreement_of_a_round_that_diverged_is_forgotten():
    assert agreement_after([(0.1, 1), (1, 300), *[(0.1, 1)] * 20]) == pytest.approx(0.1, abs=0.05)


def test_only_replies_that_are_averaged_share_the_noise_of_their_mean():
    def noise(price, averages):
        return plan_noise("normal", price, 1, averages=averages, probe=0, is_sketched=False).noise

    assert noise(allowing(1, gain=1 / 4), averages=True) == pytest.approx(4)
    assert noise(allowing(1, gain=1 / 4), averages=False) == c.FAITHFUL_NOISE
    assert noise(Price(), averages=True) == c.FAITHFUL_NOISE


def test_a_node_sets_a_sketch_aside_if_its_own_probe_speaks_against_it():
    plan = plan_noise("normal", Price(), 1, averages=True, probe=0.01, is_sketched=True)
    assert plan.sketch_noise
    assert plan.passes(Undoing(0, 1e-6))
    for probed in (Undoing(0.9, 0.01), Undoing(0, 1), None):
        cautious = plan.cautious(probed)
        assert not plan.passes(probed)
        assert (cautious.sketch_noise, cautious.noise) == (0, c.FAITHFUL_NOISE)


def test_once_the_server_has_measured_only_a_clear_probe_overrules_it():
    plan = plan_noise("normal", allowing(20), 1, averages=True, probe=0.01, is_sketched=True)
    assert plan.passes(Undoing(0.02, 0.01))
    assert not plan.passes(Undoing(0.04, 0.01))


def sketch(price, model=LARGE, participation=1, rounds=c.SHORT_RUN, was_sketched=False, **more):
    return plan_sketch(
        "normal", price, model, participation, rounds, was_sketched=was_sketched, **more
    )


def test_the_ratio_spends_the_noise_on_what_the_factors_leave():
    price = allowing(6.3)  # Quantizing the sketch takes a third of that.
    assert sketch(price).ratios == {"body": 5}
    assert sketch(replace(price, remainder=0.5)).ratios == {"body": 9}
    assert sketch(allowing(4.2)) is None


def test_a_short_run_may_have_twice_the_noise_unless_the_factors_have_given_that():
    price = allowing(15.1)
    assert [sketch(price, rounds=n).ratios["body"] for n in (12, 8, 6, 1)] == [11, 16, 21, 21]
    assert sketch(replace(price, remainder=0.5), rounds=6).ratios["body"] == 21


def test_it_gets_no_more_than_brings_a_reply_down_to_the_least_bytes():
    assert sketch(allowing(15.1), layout(body=(1000, 960)), rounds=6).ratios == {"body": 15}


def test_an_output_layer_takes_bytes_from_the_other_matrices():
    model = layout(body=(2000, 2000), words=(8000, 500))
    assert sketch(allowing(30.1), model).ratios == {"body": 21, "words": 21}
    assert sketch(allowing(30.1), model, vocabularies={"words"}).ratios == {"body": 42, "words": 14}


def test_adapters_get_more_noise_only_while_p_is_not_clear():
    model = layout(a=(500, 20_000), b=(20_000, 500), head=(1000, 1000))

    def ratios(undoing):
        return sketch(Price(undoing=undoing), model, was_sketched=True, are_adapters=True).ratios

    assert ratios(Undoing(2e-4, 1e-4)) == {"a": 97, "b": 97, "head": 22}
    assert ratios(Undoing(1e-3, 1e-5)) == {"a": 7, "b": 7, "head": 7}


@pytest.mark.parametrize("priced", [3, 16, 24])
def test_no_run_has_more_noise_in_all_than_a_short_one_may(priced):
    most = c.SHORT_RUN * max(priced, c.MOST_NOISE / 2)
    for rounds in (1, c.SHORT_RUN, 36, 100, 1000):
        noise = allowing(priced).noise("normal", rounds)
        assert rounds * noise == pytest.approx(min(rounds * priced, most))


def test_noise_that_costs_almost_nothing_stays_high_in_a_long_run():
    assert allowing(1000).noise("normal", 100) == c.MOST_NOISE


@pytest.mark.parametrize("price", [Price(), allowing(16.1)], ids=["first round", "later"])
def test_a_held_sketch_gets_a_lower_ratio_in_a_longer_run(price):
    plans = [sketch(price, participation=0.1, rounds=rounds) for rounds in (12, 36, 100)]
    assert [plan and plan.ratios["body"] for plan in plans] == [6, 2, None]


def test_a_secure_sketch_gets_a_lower_ratio_in_a_longer_run():
    model = layout(body=(4096, 2048))
    assert [secure.plan_sketch("normal", model, 1, n).ratios["body"] for n in (12, 24)] == [8, 4]


def test_only_a_clear_p_ends_a_sketch():
    def goes_on(undoing):
        return plan_sketch("normal", Price(undoing=undoing), LARGE, 1, 1, was_sketched=True)

    assert goes_on(Undoing(0.0026, 0.0022))
    assert not goes_on(Undoing(0.0046, 0.0002))


def test_a_model_of_small_tensors_is_not_sketched():
    model = layout(**{f"w{index}": (2, c.SMALL_TENSOR // 4) for index in range(500)})
    assert sketch(allowing(c.MOST_NOISE), model) is None


def test_a_sketch_is_held_and_has_no_bases_where_nodes_are_seldom_asked():
    often, seldom = (sketch(allowing(c.MOST_NOISE), participation=each) for each in (1, 1 / 16))
    assert (often.hold, seldom.hold) == (1, int(15 * c.HOLD))
    assert often.ranks["body"]
    assert not seldom.ranks


def published(models, price):
    history, publication = History(), Publication({}, None)
    for number, model in enumerate(models):
        history.advance(model, set(), None, seed=number)
        spacings = Spacings("normal", price, TensorRates(), history.tracks, evaluates=False)
        version = publication.publish(history, spacings, number)
    return version.tensors


def spacing_after(step, price):
    first = normal(0, (200, 256))
    models = [{"w": first}, {"w": first + normal(1, first.shape, step)}]
    return 2.0 ** published(models, price)["w"].root.grid.exponent


@pytest.mark.parametrize("size", [1e-6, 0.03, 50])
def test_a_first_model_takes_its_bits_at_any_scale(size):
    sections, _ = write_step({}, published([{"w": normal(0, (200, 256), size)}], Price()))
    assert 8 * sum(map(len, sections)) / (200 * 256) == pytest.approx(c.FIRST_BITS, abs=0.6)


def test_a_spacing_follows_the_step_and_is_finer_where_training_undoes_it():
    cheap, costly = Price(undoing=Undoing(1e-6, 0)), Price(undoing=Undoing(0.5, 0))
    assert 0.49 < spacing_after(0.005, cheap) / (c.STEPS_A_SPACING * 0.005) < 1.01
    assert spacing_after(0.005, costly) < spacing_after(0.005, cheap) / 2


def test_nodes_that_have_trained_in_this_round_are_no_longer_awaited():
    assert not awaits_nodes(Situation(round=1, participation=1), evaluates=True)
    assert awaits_nodes(Situation(round=2, participation=0.1), evaluates=True)
    assert not awaits_nodes(Situation(round=5, participation=0.1), evaluates=False)


def test_a_large_step_leaves_the_spacing_a_share_of_the_tensors_size():
    size = 2**0.5
    assert spacing_after(1, Price(undoing=Undoing(1e-6, 0))) <= 1.2 * c.MOST_SPACING * size


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        *(({"max_rate": cap}, "max_rate must be") for cap in (0, -1, "low", 65, True)),
        ({"weighted_sum": "no"}, "weighted_sum must be true or false"),
        ({"quality": "best"}, "quality"),
        ({"quality": "exact", "max_rate": 1}, "quality"),
    ],
)
def test_a_setting_that_cannot_be_had_is_refused(setting, words):
    with pytest.raises(SettingsError, match=words):
        Adaptive(**setting)
