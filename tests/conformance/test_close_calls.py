"""What a solver could pass over while its coarse and fine solves agree. Each of 1000 founders counts by one chance."""

from math import acos, exp, log, pi, sin, sqrt

import pytest
from helpers import scenario
from scipy import stats
from scipy.optimize import brentq

import ibm

PEAK = 1.234**2 / 2  # of x' = 1.234 − t
CLOCK = "time = { end = 3, record = 0.75 }\n"
LEAD = 3 - log(3) - 1e-4  # 4 − 3 exp(−t) gets just ahead of t + LEAD


def founders(trait, start, counted="1", more=""):
    first = f"initial = [{{ count = 1000, traits.x = '{start}' }}]\n"
    return f"{CLOCK}traits.x = {{ {trait} }}\ntotals.counted = '{counted}'\n{first}{more}"


def turning(drift, more, start=0):
    return founders(f"range = [-5, 5], drift = '{drift}'", start, more=more)


def drawn(start, counted):
    return founders("range = [0, 1e5]", start, counted)


def dies_when(condition):
    return f"events.d = {{ when = '{condition}', dies = 0.5 }}"


def dies_at(rate):
    return f"events.d = {{ rate = '{rate}', dies = true }}"


def time_ahead():
    ends = [brentq(lambda t: 4 - 3 * exp(-t) - t - LEAD, *bracket) for bracket in ((0, log(3)), (log(3), 3))]
    return ends[1] - ends[0]


CHANCES = {
    "a trait turns in time": (turning("1.234 - t", dies_when(f"x > {PEAK - 1e-6}")), 0.5),
    "and just falls short": (turning("1.234 - t", dies_when(f"x > {PEAK + 1e-6}")), 1),
    "with age": (turning("1.234 - age", dies_when(f"x > {PEAK - 1e-5}")), 0.5),
    "with the seasons": (turning("cos(2 * pi * t + 0.3)", dies_when(f"x > {(1 - sin(0.3)) / 2 / pi - 1e-5}")), 1 / 8),
    "with the environment": (
        turning("E", "environment.E = { initial = 1.234, drift = -1 }\n" + dies_when(f"x > {PEAK - 1e-5}")),
        0.5,
    ),
    "for some fish": (turning("1.234 - t", dies_when(f"x > {PEAK + 0.006}"), "uniform(0, 0.01)"), 0.8),
    "under a rate": (turning("1.234 - t", dies_at(f"50 * (x > {PEAK - 1e-5})")), exp(-100 * sqrt(2e-5))),
    "a limit overtakes a trait": (turning("4 - x", dies_at(f"20 * (x > t + {LEAD})"), 1), exp(-20 * time_ahead())),
    "the environment swings": (
        turning(
            0,
            "environment = { E = { initial = 0, drift = 'G' }, G = { initial = 1, drift = '-E' } }\n"
            + dies_at("200 * (E > 0.999999)"),
        ),
        exp(-400 * acos(0.999999)),
    ),
    "a window in a draw": (drawn("abs(uniform(0, 1) - 0.37) < 0.001", "x"), 0.002),
    "a square of a draw": (drawn("(normal(0, 1) - 1)^2 < 1e-4", "x"), stats.norm.cdf(1.01) - stats.norm.cdf(0.99)),
    "one value of a large count": (drawn("poisson(5000)", "x == 5000"), stats.poisson.pmf(5000, 5000)),
    "one number of successes": (drawn("binomial(1000, 0.5)", "x == 500"), stats.binom.pmf(500, 1000, 0.5)),
    "an even count": (drawn("poisson(200)", "x - 2 * floor(x / 2) == 0"), 0.5),
}


@pytest.mark.parametrize("method", ["pde", "renewal"])
@pytest.mark.parametrize("name", CHANCES)
def test_each_solver_gives_the_mean(name, method):
    text, chance = CHANCES[name]
    assert ibm.solve(scenario(text), method).series["counted"].iloc[-1] == pytest.approx(1000 * chance, rel=2e-3)


@pytest.mark.parametrize("name", CHANCES)
def test_the_variance_is_binomial(name):
    text, chance = CHANCES[name]
    found = ibm.variance(scenario(text)).variance.query("output == 'counted'")["variance"].iloc[-1]
    assert found == pytest.approx(1000 * chance * (1 - chance), rel=0.01, abs=1e-6)


@pytest.mark.parametrize("method", ["pde", "renewal"])
def test_a_window_in_a_parents_trait(method):
    young = "events.b = { at = 1, offspring = 1, dies = true, newborn.x = 'abs(parent.x - 37) < 0.1' }"
    text = founders("range = [0, 100]", "uniform(0, 100)", "x", young)
    assert ibm.solve(scenario(text), method).series["counted"].iloc[-1] == pytest.approx(2, rel=2e-3)


@pytest.mark.parametrize("method", ["pde", "renewal"])
def test_a_noise_that_lasts_less_than_a_step(method):
    text = founders("range = [-9, 9], noise = '10 * (abs(age - 1.1) < 0.001)'", 0, "x^2")
    assert ibm.solve(scenario(text), method).series["counted"].iloc[-1] == pytest.approx(200, rel=2e-3)


def test_renewal_takes_the_faint_tail_of_a_pulse_of_noise():
    text = founders("range = [-30, 30], noise = '10 * exp(-((t - 1.3) / 0.02)^2)'", 0, "x^2")
    found = ibm.solve(scenario(text), "renewal")
    assert found.series["counted"].iloc[-1] == pytest.approx(2000 * sqrt(pi / 2), rel=2e-3)


BEYOND_RENEWAL = {
    "held at a threshold": founders("range = [0, 9], drift = 'where(x < 5, 2, -1)'", 4, more=dies_at("x >= 5")),
    "for equality": founders("range = [0, 999]", 0, "x == 3", "events.j = { rate = 1, set.x = 'x + 1' }"),
    "sets a noisy trait against another": (
        f"{CLOCK}traits = {{ x = {{ range = [-9, 9], noise = 1 }}, y.range = [0, 9] }}\n"
        f"initial = [{{ count = 1000, traits = {{ x = 0, y = 'uniform(1, 2)' }} }}]\n{dies_when('x > y')}"
    ),
}


@pytest.mark.parametrize("reason", BEYOND_RENEWAL)
def test_renewal_refuses_what_it_cannot_follow(reason):
    with pytest.raises(ibm.NotSolvableError, match=reason):
        ibm.solve(scenario(BEYOND_RENEWAL[reason]), "renewal")
