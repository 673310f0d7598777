"""Each feature of the format, against a closed form."""

import numpy as np
import pytest
from helpers import scenario
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

import ibm
from ibm._scenario.layout import layout_for
from ibm._scenario.path import Path
from ibm._theory.variance import extinction_by_time, extinction_from_one, predict_variance

TIME = "[time]\nend = 2\nrecord = 1\n"
HUNDRED = "[[initial]]\ncount = 100\n"
DEATHS = "[events.deaths]\nrate = 0.5\ndies = true\n"
GROWING = '[traits.x]\nrange = [0, 10]\ndrift = 1\n[totals]\nx_sum = "x"\n'


def predict(text, files=None, **options):
    model = scenario(text, files)
    return predict_variance(model, layout_for(model), **{"classes": False, **options})


def last(text, column="N", files=None, **options):
    found = predict(TIME + text, files, **options)
    return found.columns.variance()[-1, found.names.index(column)]


def binomial(count, chance):
    return count * chance * (1 - chance)


def test_a_cohort_without_chance_has_no_variance_in_any_column_or_class():
    growth = '[traits.x]\nrange = [0, 10]\ndrift = "0.7 * (9 - x)"\n[totals]\nx_sum = "x"\nbig = "x > 7"\n'
    jumps = '[events.jump]\nevery = 0.3\nset = { x = "0.99 * x" }\n'
    found = predict(TIME + growth + HUNDRED + "traits = { x = 1.234 }\n" + jumps, classes=True)
    assert not found.columns.within.any()
    assert np.abs(found.classes.within).max() < 1e-9


def test_drift_alone_keeps_the_variance_that_the_founders_drew():
    text = '[traits.x]\nrange = [0, 10]\ndrift = "-x"\n[totals]\nx_sum = "x"\n' + HUNDRED
    assert last(text + 'traits = { x = "uniform(2, 8)" }', "x_sum") == pytest.approx(100 * 3 * np.exp(-4), rel=1e-4)


@pytest.mark.parametrize(
    ("offspring", "mean", "variance"),
    [
        ("2.25", 2.25, 0.25 * 0.75),
        ("poisson(3)", 3, 3),
        ("2 * poisson(400)", 800, 1600),
        ("binomial(7, 0.3)", 2.1, 1.47),
        ("poisson(gamma(2, 1.5))", 3, 3 + 4.5),
        ("uniform(0, 4)", 2, 16 / 12 + 1 / 6),
        ("5 * (uniform(0, 1) < 0.123)", 0.615, 25 * 0.123 * 0.877),
    ],
)
def test_offspring_are_rounded_at_random(offspring, mean, variance):
    spawning = f'[events.spawning]\nat = 1.5\nprobability = 0.4\noffspring = "{offspring}"\n'
    assert last(HUNDRED + spawning) == pytest.approx(100 * (0.4 * variance + 0.24 * mean**2), rel=2e-3)


def test_arrivals_in_groups_are_compound_poisson():
    arrivals = '[events.arrivals]\nper = "population"\nrate = 10\noffspring = 3\n'
    exact = 10 * quad(lambda age: binomial(3, np.exp(-age / 2)) + 9 * np.exp(-age), 0, 2)[0]
    assert last(arrivals + DEATHS) == pytest.approx(exact, rel=1e-3)


def test_a_tally_knows_who_died():
    catch = '[events.catch]\nat = 1\nprobability = 0.5\ndies = 0.3\ntally = { kept = "4 * died + 1" }\n'
    assert last(HUNDRED + catch, "kept") == pytest.approx(100 * (0.5 * (0.3 * 25 + 0.7) - 1.1**2))


def test_newborns_inherit():
    founders = '[[initial]]\ncount = 100\ntraits = { x = "normal(5, 0.5)" }\n'
    births = '[events.births]\nat = 1\noffspring = 2\nnewborn = { x = "normal(parent.x, 0.2)" }\n'
    text = '[traits.x]\nrange = [0, 10]\n[totals]\nx_sum = "x"\n' + founders + births
    assert last(text, "x_sum") == pytest.approx(100 * (9 * 0.25 + 2 * 0.04), rel=2e-3)


def test_survey_founders_are_fixed_but_for_rounding():
    survey = '[[initial]]\nfile = "lake.csv"\ncount = "row.n"\n'
    found = last(GROWING + survey + DEATHS, "x_sum", {"lake.csv": "x,n\n1,2\n4,0.5\n,0\n"})
    alive = np.exp(-1)
    assert found == pytest.approx(9 * binomial(2, alive) + 36 * binomial(1, alive / 2), rel=1e-3)


def test_a_season_shorter_than_a_step_counts_in_full():
    season = '[events.deaths]\nrate = "20 * (shut > 0 or 0.3 <= t - floor(t) < 0.31)"\ndies = true\n'
    season += "[parameters]\nshut = 0\n"
    assert last(HUNDRED + season) == pytest.approx(binomial(100, np.exp(-0.4)), rel=1e-3)


def test_a_fast_cycle_does_not_hide_between_steps():
    cycle = '[events.deaths]\nrate = "0.25 * (1 + cos(48 * pi * t))"\ndies = true\n'
    assert last(HUNDRED + cycle) == pytest.approx(binomial(100, np.exp(-0.5)), rel=1e-3)


def test_a_series_sets_a_rate():
    text = '[environment.m]\nseries = "m.csv"\n' + HUNDRED + '[events.deaths]\nrate = "m"\ndies = true\n'
    found = last(text, files={"m.csv": "time,m\n0,0.1\n0.7,0.6\n"})
    assert found == pytest.approx(binomial(100, np.exp(-0.07 - 0.78)), rel=1e-3)


def test_a_band_narrower_than_a_cell_counts_by_its_width():
    band = '[events.deaths]\nrate = "30 * (1.5 <= x < 1.51)"\ndies = true\n'
    founders = HUNDRED + 'traits = { x = "uniform(0, 1)" }\n'
    assert last(GROWING + founders + band) == pytest.approx(binomial(100, np.exp(-0.3)), rel=5e-3)


def test_a_maximum_age_removes_each_survivor():
    old = '[events.old]\nwhen = "age >= 1.3"\ndies = true\n'
    assert last(HUNDRED + DEATHS + old, "old") == pytest.approx(binomial(100, np.exp(-0.65)), rel=1e-3)


def test_a_condition_fires_again_only_after_it_has_been_false():
    founders = HUNDRED + "traits = { x = 0 }\n"
    marked = '[events.marked]\nwhen = "0.4 < x < 0.8 or x > 1.5"\n'
    first, second = np.exp(-0.2), np.exp(-0.75)
    exact = 100 * (first + 3 * second - (first + second) ** 2)
    assert last(GROWING + founders + DEATHS + marked, "marked") == pytest.approx(exact, rel=3e-3)


def test_a_noisy_trait_is_absorbed_as_by_the_reflection_principle():
    text = "[traits.x]\nrange = [-8, 3]\nnoise = 1\n" + HUNDRED + "traits = { x = 0 }\n"
    exact = binomial(100, 2 * norm.sf(2 / np.sqrt(2)))
    found = predict("[time]\nend = 2\nrecord = 2\n" + text + '[events.out]\nwhen = "x >= 2"\ndies = true\n')
    assert found.columns.within[-1, 0] == pytest.approx(exact, rel=0.01)


def test_a_wall_reflects_a_drifting_trait():
    text = '[traits.x]\nrange = [0, 12]\ndrift = -0.5\nnoise = 1\n[totals]\nlow = "x < 0.5"\n' + HUNDRED
    low = norm.cdf(1.5 / np.sqrt(2)) - np.exp(-0.5) * norm.cdf(0.5 / np.sqrt(2))
    assert last(text + "traits = { x = 0 }", "low") == pytest.approx(binomial(100, low), rel=5e-3)


def test_noise_in_proportion_to_the_trait_is_itos():
    text = '[traits.x]\nrange = [0, 12]\nnoise = "0.3 * x"\n[totals]\nx_sum = "x"\n' + HUNDRED + "traits = { x = 1 }"
    assert last(text, "x_sum") == pytest.approx(100 * np.expm1(0.18), rel=2e-3)


def test_correlated_noises_make_sums_covary():
    traits = (
        "[traits.x]\nrange = [-9, 9]\nnoise = 1\ncorrelation = { y = 0.6 }\n[traits.y]\nrange = [-18, 18]\nnoise = 2\n"
    )
    totals = '[totals]\nx_sum = "x"\ny_sum = "y"\n'
    found = predict(TIME + traits + totals + HUNDRED + "traits = { x = 0, y = 0 }")
    assert found.covariance(2, 2)[1:3, 1:3] == pytest.approx(200 * np.array([[1, 1.2], [1.2, 4]]), rel=1e-3)


def test_outputs_follow_by_the_delta_method_across_records():
    outputs = '[outputs]\nyearly = "change(deaths)"\nlogarithm = "log(N)"\n'
    found = predict(TIME + outputs + HUNDRED + DEATHS)
    variance = dict(zip(found.names, found.columns.within.T, strict=True))
    assert np.isnan(variance["yearly"][0])
    assert variance["yearly"][2] == pytest.approx(binomial(100, np.exp(-0.5) - np.exp(-1)), rel=1e-3)
    assert variance["logarithm"][2] == pytest.approx(np.expm1(1) / 100, rel=1e-3)


def test_many_records_keep_their_covariance():
    founders = HUNDRED + 'traits = { x = "uniform(0, 1)" }\n'
    found = predict("[time]\nend = 2\nrecord = 0.01\n" + GROWING + founders + DEATHS)
    exact = 100 * np.exp(-1) * (1.5 * 2.5 + 1 / 12 - 1.5 * 2.5 * np.exp(-0.5))
    assert found.covariance(100, 200)[1, 1] == pytest.approx(exact, rel=1e-4)


def test_an_environment_adds_up_the_fluctuations_of_a_total():
    lived = quad(lambda time: 2 * time * np.exp(-time / 2), 0, 2)[0] - (2 * (1 - np.exp(-1))) ** 2
    found = last('[environment.years]\ninitial = 0\ndrift = "N"\n' + HUNDRED + DEATHS, "years")
    assert found == pytest.approx(100 * lived, rel=2e-3)


def test_feedback_steers_the_drift():
    """Each fish grows at the mean x, so x_sum is multiplied by e^t, and so is its standard deviation."""
    text = '[traits.x]\nrange = [0, 30]\ndrift = "x_sum / N"\n[totals]\nx_sum = "x"\n' + HUNDRED
    assert last(text + 'traits = { x = "uniform(1, 2)" }', "x_sum") == pytest.approx(100 / 12 * np.exp(4), rel=3e-3)


def test_feedback_moves_newborns():
    births = '[events.births]\nper = "population"\nat = 2\noffspring = 50\nnewborn = { x = "normal(N / 10, 0.3)" }\n'
    text = '[traits.x]\nrange = [0, 10]\n[totals]\nx_sum = "x"\n' + HUNDRED + "traits = { x = 0 }\n"
    exact = 25 * binomial(100, np.exp(-1)) + 50 * 0.09
    assert last(text + DEATHS + births, "x_sum") == pytest.approx(exact, rel=2e-3)


def test_a_profile_couples_fish_by_rank():
    """Each dies with the share of fish below it. Given the ranks, which never vary, the variance is Σ p (1 − p)."""
    text = '[traits.x]\nrange = [0, 1]\n[profiles.below]\ntrait = "x"\n' + HUNDRED + 'traits = { x = "beta(2, 3)" }\n'
    cull = '[events.cull]\nat = 1\nprobability = "below(x) / N"\ndies = true\n'
    assert last(text + cull) == pytest.approx(100 / 6, rel=3e-3)


CLOSING = (
    '[environment.open]\ninitial = 1\n[events.harvest]\nrate = "open"\ndies = true\n'
    '[events.closing]\nper = "population"\nwhen = "harvest >= 40"\nset = { open = 0 }\n'
)
QUOTA = '[events.harvest]\nrate = "harvest < 40"\ndies = true\n'


@pytest.mark.parametrize("rule", [CLOSING, QUOTA], ids=["when", "rate"])
def test_a_quota_takes_the_variance_out_of_the_harvest(rule):
    cull = "[events.cull]\nat = 2\nprobability = 0.5\ndies = true\n"
    found = predict(TIME + HUNDRED + rule + cull)
    assert found.columns.within[-1, found.names.index("harvest")] < 0.1  # without the quota, 12
    assert found.columns.within[-1, 0] == pytest.approx(binomial(60, 0.5), rel=0.01)


def test_an_event_that_the_population_times_may_note_its_time():
    """Its variance is that of N over the square of N's speed."""
    noted = '[environment.w]\ninitial = 0\n[events.note]\nper = "population"\nwhen = "N < 50"\nset = { w = "t" }\n'
    assert last(HUNDRED + DEATHS + noted, "w") == pytest.approx(binomial(100, 0.5) / 25**2, rel=2e-3)


def test_an_uncertain_parameter_does_not_shrink_with_scale():
    found = predict(TIME + '[parameters]\nM = "gamma(4, 0.1)"\n' + HUNDRED + '[events.deaths]\nrate = "M"\ndies = true')
    once, twice = 1.2**-4, 1.4**-4
    assert found.columns.within[-1, 0] == pytest.approx(100 * (once - twice), rel=3e-3)
    assert found.columns.variance(1e9)[-1, 0] == pytest.approx(1e4 * (twice - once**2), rel=3e-3)
    assert found.covariance(2, 2, 1e9)[-1, -1] == pytest.approx(0.04, rel=1e-3)


def test_a_noisy_environment_is_not_linearised():
    found = predict(TIME + '[environment.e]\ninitial = 1\nnoise = "0.3 * e"\n', work=4)
    exact = np.expm1(0.18)  # linearised, 0.18
    assert found.columns.between[-1, 1] == pytest.approx(exact, abs=found.columns.between_error[-1, 1])
    assert found.columns.between[-1, 1] == pytest.approx(exact, rel=0.07)


def test_one_given_path_is_followed():
    weather = '[events.weather]\nper = "population"\nrate = 1\nset = { m = "uniform(0, 1)" }\n'
    model = scenario(TIME + "[environment.m]\ninitial = 0.2\n" + HUNDRED + weather + DEATHS.replace("0.5", '"m"'))
    path = Path(model, 1, 0)
    shares = path.occurrences(model.events[0], 0, 50)
    changes = np.minimum(np.concatenate([[0], np.cumsum(-np.log(shares[:, 0]))]), 2)
    assert changes[1] < 2
    alive = np.exp(-np.diff(changes) @ np.append(0.2, shares[:-1, 1]))
    found = predict_variance(model, layout_for(model), [path])
    assert found.columns.within[-1, 0] == pytest.approx(binomial(100, alive), rel=1e-3)


def test_with_arrivals_an_empty_lake_is_a_poisson_zero():
    model = scenario(TIME + '[events.arrivals]\nper = "population"\nrate = 1\noffspring = 1\n' + DEATHS)
    exact = np.exp(2 * np.expm1(-np.arange(3) / 2))
    assert extinction_by_time(model).probability == pytest.approx(exact, abs=2e-5)


@pytest.mark.parametrize("sums", ["", '[profiles.shorter]\ntrait = "x"\n[outputs]\nshort = "shorter(1) / x_sum"\n'])
def test_totals_that_nothing_reads_do_not_change_extinction(sums):
    births = "[events.births]\nrate = 1\noffspring = 1\nnewborn.x = 0\n"
    model = scenario(TIME + GROWING + sums + "[[initial]]\ncount = 1\ntraits.x = 3\n" + births + DEATHS)
    growth = np.exp(np.arange(3) / 2)
    assert extinction_by_time(model).probability == pytest.approx((growth - 1) / (2 * growth - 1), abs=5e-5)  # Kendall
    assert extinction_from_one(model)[0] == pytest.approx(0.5, abs=5e-5)


def test_an_annual_fish_is_a_galton_watson_process():
    spawning = '[events.spawning]\nat = 0.4\nevery = 1\ndies = true\noffspring = "poisson(3)"\n'
    exact = brentq(lambda q: 1 - np.exp(-0.5) * (1 - np.exp(3 * (q - 1))) - q, 0, 0.99)
    assert extinction_from_one(scenario(TIME + spawning + DEATHS))[0] == pytest.approx(exact, abs=2e-5)


def test_a_newborn_of_either_sex_stands_for_a_generation():
    sexes = '[traits.sex]\nstates = ["f", "m"]\n[events.births]\nrate = "3 * (sex == \'f\')"\noffspring = 1\n'
    newborn = "newborn = { sex = \"where(bernoulli(0.5), 'f', 'm')\" }\n"
    assert extinction_from_one(scenario(TIME + sexes + newborn + DEATHS))[0] == pytest.approx(2 / 3, abs=2e-5)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (DEATHS, "no fish has offspring"),
        (DEATHS + '[events.births]\nrate = "1 + sin(t)"\noffspring = 1', "changes with time"),
        (
            GROWING.replace("1\n", '"x"\n') + '[events.b]\nrate = "x"\noffspring = 1\nnewborn = { x = "parent.x" }',
            "parents",
        ),
        ("[events.births]\nrate = 1\noffspring = 1\n[events.cull]\nevery = 1\ndies = 0.5", "birthday"),
    ],
)
def test_extinction_from_one_says_why_it_is_not_defined(text, reason):
    with pytest.raises(ibm.NotSolvableError, match=reason):
        extinction_from_one(scenario(TIME + text))


BELOW = '[profiles.below]\ntrait = "x"\n[events.births]\nrate = 1\noffspring = 1\n'


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (GROWING + '[events.out]\nwhen = "x > N"\ndies = true', "a level that moves with the population"),
        (GROWING + BELOW + 'newborn = { x = "below(uniform(0, 4)) / 20" }', "a profile at a draw"),
        (HUNDRED + "[events.births]\nrate = 1e6\noffspring = 1\ndies = true", "limit of work"),
    ],
)
def test_what_cannot_be_predicted_is_refused_with_the_reason(text, reason):
    with pytest.raises(ibm.NotSolvableError, match=reason):
        predict(TIME + text, work=0.3)


def test_a_long_step_that_overshoots_is_not_blamed_on_the_model():
    filling = '[events.arrivals]\nper = "population"\nrate = "10 * (100 - N)"\noffspring = 1\n'
    assert last(filling + DEATHS) == pytest.approx(binomial(100, 10 / 10.5), rel=5e-3)


def test_a_bad_value_is_an_error_only_where_there_are_fish():
    text = TIME + GROWING + HUNDRED + 'traits = { x = 0 }\n[events.deaths]\nrate = "LEVEL - x"\ndies = true'
    assert predict(text.replace("LEVEL", "2.5")).columns.within[-1, 0] == pytest.approx(binomial(100, np.exp(-3)), 3e-3)
    with pytest.raises(ibm.RunError, match=r"events\.deaths\.rate.*x = 1.*cannot be negative"):
        predict(text.replace("LEVEL", "1"))


def test_an_event_may_have_the_name_of_a_source():
    text = '[[initial]]\ncount = "poisson(50)"\n[events.founders]\nrate = 0.1\n[events.environment]\nrate = 1\n'
    sources = ibm.variance(scenario(TIME + text)).to_dict()["sources"]["founders"]
    assert sources == pytest.approx({"the founders": 50 * 0.2**2, "founders": 50 * 0.2, "environment": 0})


def test_a_huge_population_keeps_its_relative_variance():
    found = predict(TIME + HUNDRED + "[events.births]\nrate = 15\noffspring = 2\n")
    assert found.columns.within[-1, 0] == pytest.approx(100 * 2 * np.exp(120), rel=0.01)


def test_four_fixed_traits_add_their_variances():
    traits = "".join(f"[traits.{name}]\nrange = [0, 1]\n" for name in "abcd") + '[totals]\nall = "a + b + c + d"\n'
    drawn = "traits = { " + ", ".join(f'{name} = "uniform(0, 1)"' for name in "abcd") + " }"
    assert last(traits + HUNDRED + drawn, "all") == pytest.approx(400 / 12, rel=1e-3)


@pytest.mark.parametrize("start", ["0.3", '"uniform(0, 0.6)"'])
def test_feedback_on_growth_is_felt_through_a_condition(start):
    """A change of state that changes nothing else leaves x_sum at x_sum(0) + t y_sum."""
    traits = '[traits.x]\nrange = [0, 10]\ndrift = "y_sum / 100"\n[traits.s]\nstates = ["young", "old"]\n'
    traits += '[traits.y]\nrange = [0, 2]\n[totals]\nx_sum = "x"\ny_sum = "y"\nold = "s == \'old\'"\n'
    founders = HUNDRED + f'traits = {{ x = {start}, y = "2 * bernoulli(0.5)", s = "\'young\'" }}\n'
    matures = '[events.matures]\nwhen = "x > 1.15"\nset = { s = "\'old\'" }\n'
    assert last(traits + founders + matures, "x_sum") == pytest.approx(400 + 3 * (start != "0.3"), rel=1e-3)


def test_a_fish_that_passes_through_a_window_fires_once():
    text = GROWING + HUNDRED + 'traits = { x = 0 }\n[events.passing]\nwhen = "0.31 <= x < 1.06"\n' + DEATHS
    assert last(text, "passing") == pytest.approx(binomial(100, np.exp(-0.5 * 0.31)), rel=0.01)


def test_a_variance_from_the_far_tail_of_a_parameter_states_half_its_error():
    """N is lognormal with σ = 1.8, so its variance comes from 3.6 standard deviations out."""
    model = scenario("""
        time = { end = 3, record = 3 }
        parameters.r = "normal(0, 0.6)"
        initial = [{ count = 1e5 }]
        events.deaths = { rate = "max(-r, 0)", dies = true }
        events.births = { rate = "max(r, 0)", offspring = 1 }
    """)
    found = predict_variance(model, layout_for(model)).columns
    exact = 1e10 * (np.exp(6.48) - np.exp(3.24))
    assert abs(found.variance()[-1, 0] - exact) < min(2 * found.error()[-1, 0], 0.25 * exact)
