"""Where a few paths, a difference or a slope could see nothing, and so state no error. The answers are closed forms."""

from math import exp, log, pi, sqrt

import pytest
from helpers import scenario

import ibm
from ibm._theory.variance import extinction_by_time

COHORT = "time = { end = 2, record = 1 }\ninitial = [{ count = 1000 }]\n"
ARRIVALS = "events.a = { per = 'population', rate = 1e4, offspring = 1 }\n"
SURVIVAL = exp(-1)
BINOMIAL = 1000 * SURVIVAL * (1 - SURVIVAL)


def centred(more, start="normal(0, 1)", motion=""):
    return (
        f"time = {{ end = 2, record = 1 }}\ntraits.x = {{ range = [-20, 20]{motion} }}\ntotals.s = 'x'\n"
        f"initial = [{{ count = 1000, traits.x = '{start}' }}]\n{more}"
    )


def cull(chance):
    return f"events.h = {{ at = 2, probability = '{chance}', dies = true }}"


def last(spread, output):
    return spread.variance.query("output == @output").iloc[-1]


VARIANCES = {
    "a chance reads a mean of 0": (centred(cull("0.5 + 0.5 * s / N")), "N", 250 + 500**2 / 1000),
    "a rate does": (centred("events.c = { rate = '10 * (1 + s / N)' }"), "c", 2e4 + 400 * 1000),
    "a drift does": (centred("", motion=", drift = 's / N - x'"), "s", 1000),
    "a tally's terms cancel": (
        COHORT + "events.up = { rate = 1, tally.w = 1 }\nevents.down = { rate = 1, tally.w = -1 }\n"
        "events.c = { per = 'population', rate = '1000 + 5 * w' }",
        "c",
        2000 + 25 * 2000 * 8 / 3,
    ),
    "a level at the median": (centred(cull("x > s / N")), "N", 1000 * (1 / 4 - 1 / 2 / pi)),
    "of a uniform": (centred(cull("x > s / N"), "uniform(2, 4)"), "N", 1000 / 12),
    "of a diffusion": (centred(cull("x > s / N"), 3, ", noise = 1"), "N", 1000 * (1 / 4 - 1 / 2 / pi)),
    "an output at a kink": (
        COHORT + f"events.d = {{ rate = 0.5, dies = true }}\noutputs.o = 'abs(N - {1000 * SURVIVAL})'",
        "o",
        BINOMIAL * (1 - 2 / pi),
    ),
    "a kink in a change": (COHORT + ARRIVALS + "outputs.o = 'abs(change(a) - 1e4)'", "o", 1e4 * (1 - 2 / pi)),
    "a kink in a change over time": (
        COHORT + ARRIVALS + "outputs.o = 'abs(change(a) / change(time) - 1e4)'",
        "o",
        1e4 * (1 - 2 / pi),
    ),
    "a change of a kink": (
        COHORT + ARRIVALS + "outputs = { capped = 'min(a, 1e4)', o = 'change(capped)' }",
        "o",
        1e4 * (1 / 2 - 1 / 2 / pi),
    ),
    "a kink when no fish is left": (
        "time = { end = 2, record = 1 }\n"
        + ARRIVALS
        + "events.z = { at = 2, dies = true }\noutputs.o = 'abs(z - 2e4)'",
        "o",
        2e4 * (1 - 2 / pi),
    ),
    "a guard on a small count": (COHORT + "events.h.rate = 0.0005\noutputs.o = 'max(h, 0)'", "o", 1),
    "a kink over an uncertain parameter": (
        COHORT + ARRIVALS + "parameters.area = 'lognormal(0, 0.5)'\noutputs.o = 'min(a, 2e4) / area'",
        "o",
        (2e4 - sqrt(1e4 / pi)) ** 2 * (exp(0.5) - exp(0.25)),
    ),
}


@pytest.mark.parametrize("name", VARIANCES)
def test_the_variance(name):
    text, output, exact = VARIANCES[name]
    assert last(ibm.variance(scenario(text)), output)["variance"] == pytest.approx(exact, rel=0.01)


def test_an_output_far_from_its_kink_keeps_its_error_and_covariances():
    spread = ibm.variance(scenario(COHORT + "events.d = { rate = 0.5, dies = true }\noutputs.o = 'max(N - 600, 0)'"))
    assert spread.variance.query("output == 'o'")["error"].isna().tolist() == [False, True, False]
    assert spread.covariance(["N", "o"], times=[2]).iloc[0, 1] == 0


def test_a_level_that_divides_the_same_fish_again_gets_a_note():
    standing, rising = (centred(f"events.c = {{ every = 1, probability = 'x > s / N + {k} * t' }}") for k in (0, 0.3))
    assert "keeps dividing the same fish" in " ".join(ibm.variance(scenario(standing)).notes)
    assert ibm.variance(scenario(rising)).notes == []


@pytest.mark.parametrize(("rate", "is_noted"), [("N > 1000", True), ("max(N - 1000, 0)", True), ("N > 2000", False)])
def test_a_solution_that_lies_on_a_kink_of_a_rate_gets_a_note(rate, is_noted):
    text = COHORT + f"events.b = {{ rate = 1, offspring = 1 }}\nevents.d = {{ rate = '1 + ({rate})', dies = true }}"
    assert ("lies on a kink" in " ".join(ibm.variance(scenario(text)).notes)) == is_noted


def test_a_threshold_output_follows_the_paths_and_not_a_normal():
    text = COHORT + "parameters.M = 'uniform(0.1, 0.5)'\nevents.d = { rate = 'M', dies = true }\noutputs.o = 'N < 380'"
    found = last(ibm.variance(scenario(text), scale=10_000), "o")["mean"]
    assert found == pytest.approx((0.5 + log(0.38) / 2) / 0.4, rel=0.02)


def test_extinction_that_only_a_few_paths_lead_to():
    text = COHORT + "parameters.M = '0.1 + 20 * bernoulli(0.05)'\nevents.d = { rate = 'M', dies = true }"
    found = ibm.variance(scenario(text)).extinction.iloc[-1]
    assert abs(found["probability"] - 0.05) < found["error"] < 0.02


def catastrophes(chance):
    return scenario(
        COHORT + f"environment.k.initial = 0\nevents.bad = {{ per = 'population', every = 1, set.k = '{chance}' }}\n"
        "events.d = { every = 1, probability = '0.9 * k', dies = true }"
    )


def test_a_rare_catastrophe_is_in_the_variance():
    found = last(ibm.variance(catastrophes("bernoulli(0.004)")), "N")
    mean, square = (1 - 0.004 * 0.9) ** 2, (1 - 0.004 * 0.99) ** 2
    exact = 1e6 * (square - mean**2) + 1000 * (mean - square)
    assert abs(found["variance"] - exact) < found["error"] < 0.3 * exact


def test_a_chance_too_small_for_the_paths_is_named():
    assert "1 path in 250" in " ".join(ibm.solve(catastrophes("bernoulli(0.002)")).notes)
    assert "cannot weigh" not in " ".join(ibm.solve(catastrophes("bernoulli(0.2)")).notes)


@pytest.mark.parametrize(("noise", "rate", "level"), [(20, 200, 10), (3, 1000, 2)])
def test_coarse_passes_that_agree_on_no_extinction_are_not_believed(noise, rate, level):
    """Survival is the Laplace transform of the time that a drifting Brownian motion spends under the level."""
    root = sqrt(200**2 + 2 * rate * noise**2)
    survival = exp(-level * (root - 200) / noise**2) * 400 / (200 + root)
    larvae = round(1 / survival)
    model = scenario(
        f"time = {{ end = 2, record = 1 }}\ntraits.x = {{ range = [-200, 900], drift = 200, noise = {noise} }}\n"
        f"initial = [{{ count = {larvae}, traits.x = 0 }}]\n"
        f"events.d = {{ rate = '{rate} * (x < {level})', dies = true }}"
    )
    found = extinction_by_time(model, work=1)
    assert found.probability[-1] == pytest.approx((1 - survival) ** larvae, abs=5e-3)


def test_a_chance_that_is_lost_in_rounding_is_within_its_error():
    spread = ibm.variance(scenario(COHORT.replace("1000", "90") + "events.d = { rate = 0.5, dies = true }"))
    found = spread.extinction.iloc[-1]
    assert abs(found["probability"] - (1 - SURVIVAL) ** 90) <= found["error"] < 1e-7


def test_a_window_in_an_uncertain_parameter_falls_between_gausss_nodes():
    text = COHORT + "parameters.T = 'uniform(0, 1)'\nevents.d = { rate = '0.5 * (0.55 < T < 0.6)', dies = true }"
    found = last(ibm.variance(scenario(text)), "N")
    exact = 0.05 * BINOMIAL + 0.05 * 0.95 * (1000 * (1 - SURVIVAL)) ** 2
    assert abs(found["variance"] - exact) < found["error"] < 0.05 * exact


@pytest.mark.parametrize(("level", "is_rare"), [(25, True), (21, False)])
def test_a_tail_of_an_uncertain_parameter_that_the_paths_cannot_weigh_gets_a_note(level, is_rare):
    text = COHORT + f"parameters.T = 'normal(20, 2)'\nevents.d = {{ rate = 'T > {level}', dies = true }}"
    assert any("cannot weigh" in note for note in ibm.solve(scenario(text)).notes) == is_rare
